# The rows of a survival analysis, from the input records and the options. It leaves:
#   d        the rows used: time, died, start (of the time at risk), l and u (the death's interval), w
#   X        their model matrix without an intercept; `model$terms` gives each term's columns
#   design   their survey design, or NULL

include("terms.R")
# Compiling these short functions would take longer than running them.
invisible(compiler::enableJIT(0))
options(survey.lonely.psu = "adjust")

all_rows <- input$rows
limit <- c(option$max_age, Inf)[1]
if (is.null(all_rows$entry)) all_rows$entry <- 0
eligible <- with(all_rows, {
  in_interval <- !is.na(death_to) & death_to > death_from
  weight > 0 & !is.na(time) & !is.na(event) & entry < limit & (entry == 0 | entry < time | in_interval)
})
for (keyword in intersect(c("entry", "baseline_by", "frailty"), names(all_rows))) {
  eligible <- eligible & !is.na(all_rows[[keyword]])
}
if (!is.null(all_rows$inside)) eligible <- eligible & all_rows$inside
if (!is.null(option$period)) eligible <- eligible & all_rows$since_birth < option$period
model <- read_formula(rows = eligible, intercept_column = FALSE)
used <- eligible & model$complete

all_rows <- within(all_rows, {
  died <- event == 1 & time < limit
  l <- ifelse(died, pmax(death_from, entry), pmin(time, limit))
  u <- ifelse(died, death_to, Inf)
  if (isTRUE(option$midpoints)) l[which(died)] <- u[which(died)] <- (l + u)[which(died)] / 2
  time <- signif(pmin(time, limit), 12)
  # Those followed from birth are at risk of a death at time 0 too.
  start <- ifelse(entry > 0, signif(entry, 12), -1)
  w <- weight / mean(weight[used])
})
d <- all_rows[used, ]
X <- model$X[used, , drop = FALSE]
late <- any(d$entry > 0)
d$base <- if (is.null(d$baseline_by)) 1 else d$baseline_by
# A death in the very unit of entry has no time at risk, and no score.
at_risk <- d$start < d$time

design <- if (option$designed) {
  need("survey")
  # The weights enter with the values, as a record of weight 0 still counts in the design.
  whole <- svydesign(ids = if (is.null(d$cluster)) ~1 else ~cluster, strata = if (!is.null(d$stratum)) ~stratum,
                     fpc = if (!is.null(d$fpc)) ~fpc, weights = ~one, data = cbind(all_rows, one = 1), nest = TRUE)
  # A subset of a design keeps its count of clusters.
  whole[used, ]
}

# The design's covariance of the weighted totals of some columns.
total_covariance <- function(values) {
  values <- d$w * as.matrix(values)
  if (all(whole$fpc$sampsize > 1)) return(unname(vcov(svytotal(values, design))))
  # survey 4.1 centres a stratum's only cluster on 0, and later versions on the clusters' grand mean. The two
  # differ for the scores of a test, whose total is not 0. With that mean taken out first, all versions agree.
  padded <- matrix(0, nrow(all_rows), ncol(values))
  padded[used, ] <- values
  unit <- match(whole$cluster[[1]], unique(whole$cluster[[1]]))
  unname(vcov(svytotal(padded - outer(1 / tabulate(unit)[unit], colSums(values) / max(unit)), whole)))
}

degrees <- input$degrees
for (prefix in unique(degrees$prefix)) {
  known_departure(paste0(prefix, c("lower", "upper", "p")),
                  "Python allows for the clusters and deaths that bear on these terms. limits='textbook' gives survey's.",
                  degrees$term[degrees$prefix == prefix & !degrees$follows])
}

z <- qnorm((1 + option$level) / 2)

# Limits and p: normal, or from Student's t on the effective degrees of freedom that Python found.
wald <- function(prefix, b, se, labels, reference) {
  own <- degrees[degrees$prefix == prefix, ]
  ddf <- if (!NROW(own)) Inf else pmax(1, if (is.null(labels)) own$ddf else own$ddf[match(labels, own$term)])
  margin <- qt((1 + option$level) / 2, ddf) * se
  list(lower = b - margin, upper = b + margin, p = 2 * pt(-abs(b / se), ddf),
       reference = if (NROW(own)) from_script("survey") else reference)
}

# Estimates, limits and p. Differences are measured in standard errors.
report_estimates <- function(prefix, b, se, reference, labels, se_reference = reference) {
  found <- wald(prefix, b, se, labels, se_reference)
  report(paste0(prefix, "estimate"), b, reference, labels, se)
  report(paste0(prefix, "se"), se, se_reference, labels)
  for (name in c("lower", "upper")) report(paste0(prefix, name), found[[name]], found$reference, labels, se)
  report(paste0(prefix, "p"), found$p, found$reference, labels, 1)
}

report_ratios <- function(prefix, b, se, reference, labels, se_reference = reference) {
  found <- c(wald(prefix, b, se, labels, se_reference), list(ratio = b))
  for (name in c("ratio", "lower", "upper")) {
    report(paste0(prefix, name), exp(found[[name]]), if (name == "ratio") reference else found$reference, labels,
           exp(found[[name]]) * se)
  }
}

# coxph() gives the likelihood without covariates. For the parametric models our script finds it.
null_reference <- function(fit) if (is.null(fit$coxph)) from_script("stats") else fit$reference

# Under a design the number of parameters is the trace of the design effects (Lumley and Scott 2015).
report_criteria <- function(prefix, fit, size) {
  adjusted <- if (is.null(design)) fit$reference else from_script("survey")
  k <- if (is.null(design)) fit$df else if (fit$df) sum(diag(solve(fit$naive, fit$V))) else 0
  report(paste0(prefix, "loglik"), fit$loglik, fit$reference, NULL, 1)
  report(paste0(prefix, "loglik_null"), fit$null, null_reference(fit), NULL, 1)
  report(paste0(prefix, "df"), fit$df, from_script())
  # The penalty is the less exact part, so it sets the scale.
  aic <- -2 * fit$loglik + 2 * k
  report(paste0(prefix, "aic"), aic, adjusted, NULL, if (is.null(design)) 1 else 1 + 2 * k)
  report(paste0(prefix, "bic"), aic + (log(size) - 2) * k, adjusted, NULL, if (is.null(design)) 1 else 1 + log(size) * k)
  aic
}

# The terms that are single covariates, which are also fitted alone.
alone_terms <- if (isTRUE(option$alone)) model$terms[tabulate(input$formula_terms$term, length(model$terms)) == 1]

# A chi-square statistic's p: under a design, from Hotelling's F on the design's degrees of freedom.
# The textbook's test of a term is regTermTest()'s, on the `residual` degrees of freedom.
chi_square_p <- function(chisq, q, residual) {
  if (is.null(design)) return(pchisq(chisq, q, lower.tail = FALSE))
  if (option$textbook && !is.null(residual)) return(pf(chisq / q, q, residual, lower.tail = FALSE))
  strata <- design$strata[[1]]
  df <- length(unique(design$cluster[[1]])) - max(1, length(unique(strata[design$fpc$sampsize[, 1] > 1])))
  pf(chisq * (df - q + 1) / (df * q), q, df - q + 1, lower.tail = FALSE)
}

# NA where V is singular, as it is with fewer clusters than coefficients.
quadratic_form <- function(b, V) {
  b <- b / sqrt(diag(V))
  if (anyNA(b) || rcond(cov2cor(V)) < 1e-11) NA_real_ else sum(b * solve(cov2cor(V), b))
}

# A test that each block of b is 0.
report_tests <- function(prefix, b, V, blocks, reference, residual = NULL) {
  chisq <- vapply(blocks, function(at) quadratic_form(b[at], V[at, at, drop = FALSE]), 0)
  report(paste0(prefix, "chisq"), chisq, reference, scale = pmax(chisq, 1))
  report(paste0(prefix, "p"), chi_square_p(chisq, lengths(blocks), residual), reference, names(blocks), 1)
}

report_residuals <- function(prefix, martingale, deviance, reference) {
  report(paste0(prefix, "martingale"), martingale[option$people], reference, NULL, 1)
  report(paste0(prefix, "deviance"), deviance[option$people], reference, NULL, 1)
}

# Harrell's C of a score that rises with the risk. Only the order of times and scores matters.
report_concordance <- function(prefix, risk) {
  in_order <- function(x) match(x, sort(unique(c(d$start, d$time))))
  rows <- data.frame(start = in_order(d$start), time = in_order(d$time), d[c("died", "base", "w")], risk = round(risk, 11))[at_risk, ]
  pairs <- lapply(split(seq_len(nrow(rows)), rows$base, drop = TRUE), function(at) {
    part <- rows[at, ]
    if (!any(part$died) || nrow(part) < 2) return(cbind(at, 0, 0, 0))
    outcome <- with(part, if (late) Surv(start, time, died) else Surv(time, died))
    # Each row's weight of pairs in which the higher score lives longer, dies first, or is tied.
    cbind(at, concordancefit(outcome, part$risk, weights = part$w, influence = 2)$influence[, 1:3])
  })
  pairs <- do.call(rbind, pairs)
  pairs <- pairs[order(pairs[, 1]), -1]
  ordered <- pairs[, 2] + pairs[, 3] / 2
  total <- sum(rows$w * pairs)
  share <- sum(rows$w * ordered) / total
  influence <- replace(numeric(nrow(d)), at_risk, 2 * (ordered - share * rowSums(pairs)) / total)
  report(paste0(prefix, "Harrell concordance"), share, from_package("survival", "concordancefit"), NULL, 1)
  variance <- if (is.null(design)) sum(influence^2) else total_covariance(influence)
  report(paste0(prefix, "Harrell se"), sqrt(variance), from_script("survival"), NULL, sqrt(variance) + 1e-6)
}

# The test of all slopes at once. Under a design it is regTermTest(method = "LRT"), Rao and Scott's.
report_likelihood_ratio <- function(prefix, fit, slopes) {
  quantity <- paste0(prefix, "likelihood-ratio p")
  chisq <- max(0, 2 * (fit$loglik - fit$null))
  if (is.null(design)) return(report(quantity, pchisq(chisq, length(slopes), lower.tail = FALSE), null_reference(fit), NULL, 1))
  effects <- Re(eigen(solve(fit$naive[slopes, slopes], fit$V[slopes, slopes]), only.values = TRUE)$values)
  ddf <- degf(design) + 1 - max(slopes)
  if (abs(chisq - sum(effects)) < 0.01 * sum(effects)) {
    return(not_checked(quantity, "At the mean of the distribution, survey changes to another approximation."))
  }
  p <- if (ddf > 0) pFsum(chisq, 0 * effects + 1, effects, ddf, lower.tail = FALSE, method = "saddlepoint") else NA
  report(quantity, p, from_package("survey", "pFsum"), NULL, 1)
}
