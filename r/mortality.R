# Child mortality by area: every indicator and method of one result, and the rates of the whole sample.
here <- dirname(sub("^--file=", "", c(grep("^--file=", commandArgs(), value = TRUE), ".")[1]))
source(file.path(gsub("~+~", " ", here, fixed = TRUE), "bridge.R"))
need("survey", "survival")
include("mortality_tables.R")

settings <- read_settings()
areas <- read_areas()
children <- read_children(areas)
design <- design_of(children, option$revisited)

ours <- from_script("survey")
# survfit gives a Kaplan-Meier rate and its influence, and svytotal that influence's variance.
direct_source <- function(column, indicator) {
  by_survfit <- option$risk == "km" && (indicator$start == 0 || indicator$conditional)
  by_svytotal <- option$variance_method == "taylor" && all(design$with_lone$rows) && is.null(children$population) &&
    is.null(children$post_total)
  if (by_survfit && column %in% c("estimate", "direct")) return(from_package("survival", "survfit"))
  if (by_survfit && by_svytotal && column == "se_design") return(from_package(c("survival", "survey"), c("survfit", "svytotal")))
  ours
}

# For the plain share, survey can do the whole job by itself.
report_svyby <- function(sample, indicator, labels) {
  rows <- data.frame(children[c("area", "weight", "survey")], cluster = design$cluster, stratum = design$stratum,
                     dead = sample$risk$died + 0, used = sample$risk$contributes)
  whole <- svydesign(~cluster, strata = ~stratum, weights = ~weight, data = rows[rows$survey == max(rows$survey), ])
  found <- svyby(~dead, ~area, subset(whole, used), svymean)
  at <- match(seq_along(labels), found$area)
  report("estimate", coef(found)[at], from_package("survey", "svyby"), labels)
  report("se_design", SE(found)[at], from_package("survey", "svyby"), labels)
}

report_areas <- function(found, indicator, method) {
  labels <- paste(areas$area, indicator$name, method, sep = " | ")
  columns <- found$columns(method)
  left <- option$columns
  if (method == "direct" && option$risk == "ecdf" && indicator$start == 0 && option$variance_method == "taylor" &&
      all(design$with_lone$rows) && is.null(children$population) && is.null(children$post_total) && max(children$survey) == 1) {
    report_svyby(found$sample, indicator, labels)
    left <- setdiff(left, c("estimate", "se_design"))
  }
  if (method == "smoothed") {
    report_smoothed(columns, indicator, labels)
    left <- setdiff(left, c("estimate", "se", "lower", "upper", "cv"))
  }
  for (column in left) {
    values <- if (is.null(columns[[column]])) rep(NA, length(labels)) else columns[[column]]
    scale <- switch(column, alpha = , psi = 1, lower = columns$upper,
                    slope = abs(values) + 1 / sd(children$auxiliary, na.rm = TRUE), abs(values))
    source <- if (method == "direct" || column == "direct") direct_source(column, indicator) else ours
    report(column, values, source, labels, scale)
  }
}

report_smoothed <- function(columns, indicator, labels) {
  fit <- columns$fit
  say <- function(quantity, values, labels, scale) report(paste("smoothed", quantity), values, ours, labels, scale)
  for (column in c("estimate", "se")) say(column, fit[[column]], labels, fit$se)
  for (column in c("lower", "upper")) say(column, fit[[column]], labels, fit$se + abs(fit[[column]] - fit$estimate))
  say("cv", columns$cv, labels, columns$cv * (1 + columns$cv))
  threshold <- c(option$threshold, switch(indicator$name, nmr = 0.012, u5mr = 0.025), NA)[1]
  say("exceedance", fit$above(threshold), labels, 1)
  # Areas closer than the grids' error may swap places.
  close <- abs(outer(fit$estimate, fit$estimate, "-")) < 0.01 * outer(fit$se, fit$se, "+")
  say("rank", rank(-fit$estimate, ties.method = "min"), labels, rowSums(close) - 1)

  terms <- fit$terms[-1, ]
  units <- c(fit$covariate_sd, 1)[seq_len(nrow(terms))]
  names <- c(names(input$covariates), "newer survey")[seq_len(nrow(terms))]
  spreads <- c(setNames(fit$spreads, sprintf("sd(%s)", names(fit$spreads))), if (NROW(input$links)) c("spatial dependence" = fit$lambda))
  labels <- paste(c(names, names(spreads)), indicator$name, sep = " | ")
  say("term estimate", c(terms$estimate / units, spreads), labels, c(terms$se / units, spreads))
  say("term se", c(terms$se / units, NA * spreads), labels, c(terms$se / units, spreads))
}

report_overall <- function(direct, indicator) {
  wholes <- if (all(direct$newer)) list(direct$W2) else list(direct$W1, direct$W2)
  rows <- do.call(rbind, lapply(wholes, function(whole) data.frame(
    estimate = whole$value, honest_errors(whole$value, whole$u, 0, option$level), se_design = sqrt(whole$variance),
    n = whole$n, deaths = whole$deaths, p_change = NA
  )))
  if (length(wholes) == 2) {
    covariance <- taylor_covariance(design, direct$W1$taylor, direct$W2$taylor, is.null(children$population))
    correlation <- ratio_or(covariance, sqrt(direct$W1$V * direct$W2$V)) * (min(direct$W1$clusters, direct$W2$clusters) > 1)
    variance <- sum(rows$se^2) - 2 * correlation * prod(rows$se)
    rows$p_change[2] <- 2 * pnorm(-abs(diff(rows$estimate)) / sqrt(max(variance, 1e-300)))
  }
  for (column in names(rows)) {
    report(paste("overall", column), rows[[column]], direct_source(column, indicator),
           paste(indicator$name, seq_along(wholes), sep = " | "), if (column == "p_change") 1 else abs(rows[[column]]))
  }
}

for (indicator in split(input$indicators, seq_len(nrow(input$indicators)))) {
  found <- estimate_indicator(children, design, areas, indicator, settings)
  for (method in option$methods) report_areas(found, indicator, method)
  report_overall(found$direct, indicator)
}
finish()
