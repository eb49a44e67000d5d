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
include("mortality_packages.R")

report_areas <- function(found, indicator, method) {
  labels <- paste(areas$area, indicator$name, method, sep = " | ")
  columns <- found$columns(method)
  left <- option$columns
  if (method == "direct") {
    direct <- direct_columns(found$sample, found$direct$F2)
    for (column in names(direct)) report(column, direct[[column]]$value, direct[[column]]$source, labels)
    left <- setdiff(left, names(direct))
  }
  if (method == "smoothed") {
    report_smoothed(columns, indicator, labels)
    left <- setdiff(left, c("estimate", "se", "lower", "upper", "cv"))
  }
  for (column in left) {
    values <- if (is.null(columns[[column]])) rep(NA, length(labels)) else columns[[column]]
    scale <- switch(column, alpha = , psi = 1, lower = columns$upper,
                    slope = abs(values) + 1 / sd(children$auxiliary, na.rm = TRUE), abs(values))
    report(column, values, ours, labels, scale)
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

report_overall <- function(found, indicator) {
  wholes <- mget(c(if (!all(found$direct$newer)) "W1", "W2"), found$direct)
  errors <- lapply(wholes, function(whole) honest_errors(whole$value, whole$u, 0, option$level))
  p_change <- NA
  if (length(wholes) == 2) p_change <- with(wholes, {
    covariance <- taylor_covariance(design, W1$taylor, W2$taylor, is.null(children$population))
    correlation <- ratio_or(covariance, sqrt(W1$V * W2$V)) * (W1$varies && W2$varies)
    se <- c(errors$W1$se, errors$W2$se)
    c(NA, 2 * pnorm(-abs(W2$value - W1$value) / sqrt(max(sum(se^2) - 2 * correlation * prod(se), 1e-300))))
  })
  for (t in seq_along(wholes)) {
    say <- function(column, value, source = ours, ...) report(paste("overall", column), value, source, paste(indicator$name, "|", t), ...)
    direct <- direct_columns(found$sample, wholes[[t]])
    for (column in names(direct)) say(column, direct[[column]]$value, direct[[column]]$source)
    for (column in names(errors[[t]])) say(column, errors[[t]][[column]])
    for (column in c("n", "deaths")) say(column, wholes[[t]][[column]])
    say("p_change", p_change[t], scale = 1)
  }
}

for (indicator in split(input$indicators, seq_len(nrow(input$indicators)))) {
  found <- estimate_indicator(children, design, areas, indicator, settings)
  # The one-occasion methods see nothing of the older survey, not even its links to the newer.
  newer <- children[children$survey == max(children$survey), ]
  alone <- if (nrow(newer) == nrow(children)) found else estimate_indicator(newer, design_of(newer, FALSE), areas, indicator, settings)
  for (method in option$methods) {
    report_areas(if (method %in% c("direct", "synthetic", "composite")) alone else found, indicator, method)
  }
  report_overall(found, indicator)
}
finish()
