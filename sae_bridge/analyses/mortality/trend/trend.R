# mortality_trend(): direct rates by survey, deaths and months lived by survival, and the model by mgcv.
here <- dirname(sub("^--file=", "", c(grep("^--file=", commandArgs(), value = TRUE), ".")[1]))
source(file.path(here, "bridge.R"))
need("survey")
include("mortality_design.R")
include("mortality_risk.R")

children <- input$children
children$weight <- children$weight / ave(children$weight, children$survey)
design <- design_of(children, revisited = FALSE)
january <- function(year) 12 * (year - 1900) + 1

# Each child's weighted deaths and exposure between two months, in each of the life table's bands.
cuts_dhs <- c(0, 1, 3, 6, 12, 24, 36, 48, 60)
cohorts <- function(from, to) {
  table <- life_table(children, 0, 60, from, to)
  structure(children$weight * cbind(table$deaths, table$exposure), dimnames = list(NULL, paste0(rep(c("d", "e"), each = 8), 1:8)))
}

# The chance of living from one age to another, as text in the bands' totals.
surviving <- function(from, to) {
  lived <- (pmin(to, cuts_dhs[-1]) - pmax(from, cuts_dhs[-9])) / diff(cuts_dhs)
  paste(c("1", sprintf("(1 - d%1$d / e%1$d)^%2$.17g", which(lived > 0), lived[lived > 0])), collapse = " * ")
}

# A rate and its design error, among some children.
direct <- function(counts, rows, indicator) {
  reached <- if (indicator$conditional) "1" else surviving(0, indicator$start)
  rate <- str2lang(sprintf("%s * (1 - %s)", reached, surviving(indicator$start, indicator$end)))
  sums <- rowsum(counts[rows, all.vars(rate), drop = FALSE], design$cluster[rows])
  value <- eval(rate, as.list(colSums(sums)))
  if (!is.finite(value)) return(c(NA, NA))
  if (!all(design$with_lone$rows)) return(c(value, NA))
  rate_and_error(delta_method(design, sums, rate))
}

# `rows` name an indicator, a period and a unit; `window` gives each child's months for one of them.
report_direct <- function(prefix, rows, period, window, unit) {
  found <- matrix(NA_real_, nrow(rows), 2)
  for (same in split(seq_len(nrow(rows)), period)) {
    counts <- do.call(cohorts, window(rows[same[1], ]))
    for (k in same) {
      found[k, ] <- direct(counts, unit(rows[k, ]), input$indicators[input$indicators$name == rows$indicator[k], ])
    }
  }
  package <- if (all(design$with_lone$rows)) from_package("survey", c("svytotal", "svycontrast")) else from_script()
  report(paste0(prefix, "estimate"), found[, 1], package, rows$label)
  report(paste0(prefix, "se_design"), found[, 2], package, rows$label)
  not_checked(paste0(prefix, "se_design"), "survey has no error for a sample with no design, or where all died.",
              rows$label[!is.na(found[, 1]) & is.na(found[, 2])])
}

report_direct(
  "each survey's ", input$by_survey, input$by_survey$years_before,
  function(row) list(children$interview - 12 * row$years_before - 60, children$interview - 12 * row$years_before),
  function(row) children$survey == row$survey
)
if (!is.null(input$pooled)) {
  report_direct(
    "", input$pooled, input$pooled$year,
    function(row) list(january(row$year), pmin(january(row$last_year + 1), children$interview)),
    function(row) children[[row$scope]] == row$unit
  )
}

if (!is.null(option$effects)) {
  need("survival", "mgcv")
  include("trend_model.R")
  cuts <- option$cuts
  years <- option$years
  modelled <- children[!is.na(children$modelled), ]

  # Cuts and new years fall on half months, so a death spread over its span is exactly one in each half month.
  age <- modelled$interview - modelled$birth
  from <- ifelse(modelled$event, floor(modelled$death_from), Inf)
  halves <- ifelse(from < 60, 2 * pmax(pmin(ceiling(modelled$death_to), age, 120) - from, 1), 1)
  each <- rep(seq_along(age), halves)
  death <- from[each] + sequence(halves) / 2 - 0.25
  rows <- transform(modelled[each, ], lived = pmin(death, age[each] - 0.5), died = death < age[each] - 0.5,
                    effective = effective / halves[each])
  by_survey <- lapply(split(rows[rows$lived > 0, ], rows$survey[rows$lived > 0]), function(own) {
    found <- pyears(
      Surv(lived, died) ~ tcut(0 * lived, cuts) + tcut(birth + 0.5, january(c(years, max(years) + 1))) +
        factor(modelled, seq_len(nrow(input$areas))), own, weights = effective, scale = 1
    )
    used <- years %in% input$used$year[input$used$survey == own$survey[1]]
    cbind(deaths = c(sweep(found$event, 2, used, "*")), months = c(sweep(found$pyears, 2, used, "*")))
  })
  cells <- cbind(expand.grid(band = seq_along(cuts[-1]), year = seq_along(years), area = seq_len(nrow(input$areas))),
                 Reduce(`+`, by_survey))
  share <- matrix(0, nrow(cells), ncol(input$variance))
  share[, as.integer(names(by_survey))] <- vapply(by_survey, function(own) own[, "months"], cells$months) / cells$months
  share <- share[cells$months > 0, , drop = FALSE]
  cells <- transform(cells[cells$months > 0, ], group = findInterval(cuts[band], c(0, 1, 12)), region = input$areas$region[area])
  labels <- paste(input$areas$area[cells$area], years[cells$year], cuts[cells$band], sep = " | ")
  report("effective deaths", cells$deaths, from_package("survival", "pyears"), labels)
  report("effective months", cells$months, from_package("survival", "pyears"), labels)

  columns <- trend_columns(cells, length(years), option$rho, input$covariates, input$links, nrow(input$areas))
  columns$shocks <- vapply(seq_len(NROW(input$shocks)), function(k) {
    since <- years[cells$year] - input$shocks$year[k]
    sqrt(input$shocks$probability[k]) * input$shocked[cells$area, k] * (since == 0 | (since > 0 & input$shocks$lasting[k]))
  }, cells$months)
  variance <- as.matrix(input$variance)[cells$area, , drop = FALSE]
  columns$clusters <- tensor.prod.model.matrix(list(columns$area, share * sqrt(variance)))
  cells$offset <- log(cells$months) - rowSums(share * variance) / 2
  X <- do.call(cbind, Map(`*`, columns[option$effects], option$sds))
  if (ncol(X) > nrow(X)) {
    not_checked(c("log hazard", "se of log hazard"), "mgcv takes no more coefficients than cells.")
  } else {
    fit <- gam(deaths ~ X - 1, quasipoisson, cells, offset = offset, scale = 1,
               paraPen = list(X = list(diag(ncol(X)), sp = 1)), control = gam.control(epsilon = 1e-10))
    se <- sqrt(rowSums((X %*% fit$Vp) * X))
    report("log hazard", drop(X %*% coef(fit)), from_package("mgcv", "gam"), labels, scale = se)
    report("se of log hazard", se, from_package("mgcv", "gam"), labels)
  }
}
finish()
