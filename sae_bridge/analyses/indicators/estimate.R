# Any indicator by area: the direct estimates and their design errors by survey::svyby, and what is built on them.
here <- dirname(sub("^--file=", "", c(grep("^--file=", commandArgs(), value = TRUE), ".")[1]))
source(file.path(gsub("~+~", " ", here, fixed = TRUE), "bridge.R"))
need("survey")
include("terms.R")
include("two_occasion.R")
options(survey.lonely.psu = "adjust")

areas <- input$areas
by_svyby <- from_package("survey", "svyby")
ours <- from_script("survey")

# One survey's records, with y and x at 0 in the rows that do not count.
read_records <- function(t) {
  rows <- input[[paste0("records", t)]]
  value <- function(name) {
    if (!is.null(input[[sprintf("%s%d_steps", name, t)]])) read_expression(paste0(name, t))
    else if (is.null(rows[[name]])) 1 else rows[[name]]
  }
  rows$counts <- value("where") %in% 1 & !is.na(value("outcome") + value("per")) & rows$weight > 0
  rows$y <- ifelse(rows$counts, value("outcome"), 0)
  rows$x <- ifelse(rows$counts, value("per"), 0)
  rows$place <- match(rows$area, areas$area, 0)
  rows$region <- c(0, areas$region_code)[rows$place + 1]
  rows$whole <- 1
  rows
}

design_of <- function(rows, t) {
  given <- function(name) input[[paste0(name, t)]]
  if (!is.null(x <- given("auxiliaries"))) rows <- transform(cbind(rows, x), weight = before)
  # Once calibrated, survey would give a row of weight 0 the residual of a row of weight 1.
  if (!is.null(rows$post_stratum) || !is.null(x)) rows$weight[rows$weight == 0] <- 1e-14 * mean(rows$weight)
  ids <- if (length(unique(rows$cluster)) > 1) ~cluster else ~1
  fpc <- if (!is.null(rows$fpc)) ~fpc
  if (!is.null(stages <- given("stages"))) {
    rows <- cbind(rows, stages, share = ave(rows$cluster, rows$stratum, FUN = function(x) length(unique(x))) / rows$fpc)
    ids <- reformulate(c("cluster", grep("^unit", names(stages), value = TRUE)))
    fpc <- reformulate(grep("^share", c("share", names(stages)), value = TRUE))
  }
  design <- if (is.null(scales <- given("scales"))) svydesign(ids, strata = ~stratum, weights = ~weight, fpc = fpc, data = rows, nest = TRUE)
            else svrepdesign(rows, given("replicates"), rows$weight, type = "other", scale = 1, rscales = scales$scale, mse = scales$mse[1] == 1)
  if (!is.null(x)) {
    design <- calibrate(design, reformulate(setdiff(names(x), "before"), intercept = FALSE), given("margins")$total,
                        calfun = given("margins")$method[1], epsilon = 1e-10)
  }
  if (is.null(rows$post_stratum)) return(design)
  totals <- unique(data.frame(post_stratum = rows$post_stratum, Freq = rows$post_total))
  postStratify(design, ~post_stratum, totals)
}

# From the sum over all pairs, taken in rising order. The error is that of the mean of the pseudo-values.
gini <- function(design, w = weights(design, "sampling"), error = TRUE) {
  y <- design$variables$y
  share <- w / sum(w)
  y <- y / sum(share * y)
  if (anyNA(y)) return(c(NA, NA))
  rising <- order(y)
  distance <- replace(y, rising, y[rising] * (2 * cumsum(share[rising]) - 1) + 1 - 2 * cumsum((share * y)[rising]))
  value <- sum(share * distance) / 2
  if (!error) return(value)
  if (inherits(design, "svyrep.design")) {
    return(c(value, SE(suppressWarnings(withReplicates(design, function(w, data) gini(design, w, FALSE)[1])))))
  }
  design$variables$pseudo <- distance - value * y
  c(value, SE(svymean(~pseudo, design)))
}

# Just under q, so that rounding cannot pass over a value at which the distribution reaches q exactly.
quantile_of <- function(design) {
  found <- suppressWarnings(svyquantile(~y, design, option$q - 1e-10))
  c(coef(found), SE(found))
}

of_distribution <- option$statistic %in% c("quantile", "gini")
by_statistic <- switch(option$statistic, quantile = from_package("survey", "svyquantile"), gini = ours, by_svyby)

# The estimates and standard errors in each of `count` domains, among the rows `inside`.
in_domains <- function(design, inside, domain, count, statistic = option$statistic, of = ~y, ...) {
  if (!any(inside)) return(list(value = rep(NA, count), se = rep(NA, count)))
  if (of_distribution) {
    found <- vapply(seq_len(count), function(d) {
      own <- inside & design$variables[[domain]] == d
      if (!any(own)) c(NA, NA) else if (option$statistic == "gini") gini(design[own, ]) else quantile_of(design[own, ])
    }, c(0, 0))
    return(list(value = found[1, ], se = found[2, ]))
  }
  by <- reformulate(domain)
  found <- switch(statistic, mean = svyby(of, by, design[inside, ], svymean, ...), total = svyby(of, by, design[inside, ], svytotal, ...),
                  ratio = svyby(of, by, design[inside, ], svyratio, denominator = ~x, ...))
  place <- match(seq_len(count), found[[domain]])
  value <- ifelse(is.finite(coef(found)[place]), coef(found)[place], NA)
  list(value = value, se = SE(found)[place] + 0 * value, object = found)
}

old_centring <- function(design) {
  option$statistic == "total" && any(design$fpc$sampsize == 1) && packageVersion("survey") < "4.2"
}

# `known` are the sizes by which a total's mean is multiplied, if any.
report_direct <- function(prefix, design, group, domain, labels, known = NULL) {
  rows <- design$variables
  inside <- rows$counts & rows$group == group
  found <- in_domains(design, inside, domain, length(labels), if (is.null(known)) option$statistic else "mean")
  size <- if (is.null(known)) 1 else known[seq_along(labels)]
  typical <- abs(found$value * size) + found$se * size
  report(paste0(prefix, "estimate"), found$value * size, by_statistic, labels, typical)
  report(paste0(prefix, "n"), tabulate(rows[[domain]][inside], length(labels)), ours, labels)
  jackknife <- option$jackknife && !inherits(design, "svyrep.design") && (option$statistic != "total" || !is.null(known))
  why <- if (option$population) "survey has no finite-population correction by area."
  else if (length(unique(rows$cluster)) == 1) "survey takes no design of one cluster."
  else if (jackknife && of_distribution) "The jackknife of a quantile or a Gini is not checked."
  else if (old_centring(design)) "A total with a stratum of one cluster needs survey 4.2 or later."
  else if (jackknife && (!is.null(rows$post_stratum) || any(design$fpc$sampsize == 1) || nrow(unique(rows[c("stratum", "cluster")])) > 1000))
    "The jackknife is checked with up to 1,000 clusters, and without post-strata or a stratum of one cluster."
  if (!is.null(why)) return(not_checked(paste0(prefix, "se_design"), why, labels))
  if (jackknife) {
    replicated <- as.svrepdesign(design, "JKn", mse = TRUE)
    found <- suppressWarnings(in_domains(replicated, inside, domain, length(labels), if (is.null(known)) option$statistic else "mean"))
  }
  source <- if (jackknife) from_package("survey", "as.svrepdesign") else by_statistic
  report(paste0(prefix, "se_design"), found$se * size + 0 * found$value, source, labels, typical)
}

report_gaps <- function(design) {
  rows <- design$variables
  labels <- option$groups[-1]
  exact <- !(of_distribution || option$jackknife || option$population || !is.null(rows$post_stratum) || !is.null(rows$before) ||
               inherits(design, "svyrep.design") || length(unique(rows$cluster)) == 1 ||
               (option$statistic == "total" && any(design$fpc$sampsize == 1)))
  sized <- option$statistic == "total" && !is.null(input$known$size)
  size <- if (sized) c(rowsum(input$known$size, input$known$group)) else rep(1, length(option$groups))
  found <- in_domains(design, rows$counts & rows$group > 0, "group", length(option$groups), if (sized) "mean" else option$statistic, covmat = exact)
  found$value <- found$value * size
  typical <- max(abs(found$value) + found$se * size, na.rm = TRUE)
  report("gap", found$value[-1] - found$value[1], by_statistic, labels, typical)
  if (!exact) return(not_checked("gap se_design", "svyby gives these covariances only for means and totals in a plain design, by Taylor's formula."))
  V <- vcov(found$object) * outer(size, size)
  report("gap se_design", sqrt(V[1, 1] + diag(V)[-1] - 2 * V[1, -1]), by_svyby, labels, typical)
}

# Zaman's direct quantities by area. The pooled sample has each survey's weights scaled to average 1.
direct_quantities <- function(designs, group) {
  newer <- designs[[length(designs)]]
  occasions <- list("2" = newer)
  if (length(designs) == 2) {
    pooled <- do.call(rbind, lapply(designs, function(design) {
      w <- weights(design, "sampling") * (design$variables$weight > 1e-13 * mean(design$variables$weight))
      cbind(design$variables[c("y", "x", "counts", "group", "place", "id", "auxiliary")], weight = w / mean(w[w > 0]))
    }))
    older <- seq_len(nrow(pooled)) <= nrow(designs[[1]])
    pooled$counts <- pooled$counts & !(older & !is.na(pooled$id) & pooled$id %in% pooled$id[!older & pooled$counts])
    occasions <- c(occasions, list("1" = designs[[1]], c = svydesign(~1, weights = ~weight, data = pooled)))
  }
  statistic <- if (option$statistic == "ratio") "ratio" else "mean"
  inside <- function(design) design$variables$counts & design$variables$group == group
  q <- list(R2 = in_domains(newer, inside(newer), "region", max(areas$region_code), statistic)$value[areas$region_code])
  for (t in names(occasions)) {
    design <- occasions[[t]]
    q[[paste0("F", t)]] <- in_domains(design, inside(design), "place", nrow(areas), statistic)$value
    with_x <- inside(design) & !is.na(design$variables$auxiliary)
    design$variables$auxiliary[!with_x] <- 0
    q[[paste0("x", t)]] <- in_domains(design, with_x, "place", nrow(areas), "mean", ~auxiliary)$value
  }
  q
}

# The three estimators on known sizes: by sae where it is installed, else from svyby's totals.
on_known_sizes <- function(design, group, known) {
  rows <- transform(design$variables, weight = weights(design, "sampling"))
  inside <- rows$counts & rows$group == group & rows$place > 0
  total <- function(domain, count, of = ~y) in_domains(design, inside, domain, count, "total", of)$value
  if (!option$weighted) return(list("horvitz-thompson" = in_domains(design, inside, "place", nrow(areas), "mean")$value, source = by_svyby))
  classes <- as.matrix(known[startsWith(names(known), "class")])
  found <- list("horvitz-thompson" = total("place", nrow(areas)) / known$size, source = ours)
  if (ncol(classes)) {
    class_totals <- total("class", ncol(classes))
    synthetic <- drop(classes %*% (ifelse(is.na(class_totals), 0, class_totals) / colSums(classes))) / known$size
    psi <- pmin(total("place", nrow(areas), ~x) / (option$delta * known$size), 1)
    found$`post-stratified-synthetic` <- synthetic
    found$`sample-size-dependent` <- blend(ifelse(is.na(psi), 0, psi), found$`horvitz-thompson`, synthetic)
  }
  rows <- rows[inside, ]
  if (!installed("sae") || !all(seq_len(nrow(areas)) %in% rows$place) || !all(seq_len(ncol(classes)) %in% rows$class)) return(found)
  sizes <- data.frame(seq_len(nrow(areas)), known$size)
  theirs <- suppressWarnings(sae::direct(rows$y, rows$place, rows$weight, sizes))
  found$`horvitz-thompson` <- theirs$Direct
  if (ncol(classes)) {
    synthetic <- sae::pssynt(rows$y, rows$weight, rows$class, setNames(data.frame(sizes[1], classes), c("area", seq_len(ncol(classes)))))
    found$`post-stratified-synthetic` <- synthetic$PsSynthetic
    found$`sample-size-dependent` <- sae::ssd(rows$place, rows$weight, sizes, theirs[c("Domain", "Direct")], synthetic, option$delta)$ssd
  }
  replace(found, "source", list(from_package("sae", c("direct", "pssynt", "ssd"))))
}

# The regression's prediction at each area's known means, plus the area's mean residual.
greg <- function(design, group, known) {
  inside <- design$variables$counts & design$variables$group == group
  predictors <- grep("^predictor", names(known), value = TRUE)
  fit <- svyglm(reformulate(predictors, "y"), design[inside, ])
  at <- function(rows) drop(cbind(1, as.matrix(rows[predictors])) %*% coef(fit))
  design$variables$residual <- design$variables$y - at(design$variables)
  at(known) + in_domains(design, inside, "place", nrow(areas), "mean", ~residual)$value
}

report_indirect <- function(designs, group, known) {
  given <- input$weights[input$weights$group == group, ]
  newer <- designs[[length(designs)]]
  delayedAssign("q", direct_quantities(designs, group))
  delayedAssign("sized", on_known_sizes(newer, group, known))
  size <- if (option$statistic != "total") 1 else if (!is.null(known$size)) known$size
          else in_domains(newer, newer$variables$counts & newer$variables$group == group, "place", nrow(areas), "total", ~x)$value
  for (method in unique(given$method)) {
    own <- given[given$method == method, ]
    zaman <- !method %in% option$sized
    value <- if (method == "greg") greg(newer, group, known) else if (zaman) estimator(method, q, own$alpha, own$psi, known$auxiliary_mean, own$slope) else sized[[method]]
    if (option$bounded) value <- pmin(pmax(value, 0), 1)
    value <- value * size
    # These two are svyby's own estimates, of the region and of the pooled sample.
    as_given <- method %in% c("synthetic", "s1-direct") && option$statistic != "total"
    source <- if (as_given) by_svyby else if (zaman) ours else sized$source
    report("indirect estimate", value, source, own$label, abs(value) + mean(abs(value), na.rm = TRUE))
  }
}

designs <- lapply(seq_len(option$surveys), function(t) design_of(read_records(t), t))
newer <- designs[[length(designs)]]
for (group in seq_along(option$groups)) {
  labelled <- function(names) if (option$grouped) paste(names, option$groups[group], sep = " | ") else names
  known <- input$known[input$known$group == group, , drop = FALSE]
  sizes <- if (option$statistic == "total") known$size
  if (option$direct) report_direct("", newer, group, "place", labelled(areas$area), sizes)
  if (length(option$regions)) {
    report_direct("region ", newer, group, "region", labelled(option$regions), if (!is.null(sizes)) c(rowsum(sizes, areas$region_code)))
  }
  for (t in seq_along(designs)) report_direct("overall ", designs[[t]], group, "whole", labelled(t), if (!is.null(sizes)) sum(sizes))
  report_indirect(designs, group, known)
}
if (length(option$groups) > 1) report_gaps(newer)
finish()
