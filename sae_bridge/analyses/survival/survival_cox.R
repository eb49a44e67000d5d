# Cox's model, its frailty and its checks of proportional hazards, by survival and survey.
here <- dirname(sub("^--file=", "", c(grep("^--file=", commandArgs(), value = TRUE), ".")[1]))
source(file.path(gsub("~+~", " ", here, fixed = TRUE), "bridge.R"))
need("survival")
include("survival_rows.R")

control <- coxph.control(eps = 1e-11, toler.chol = 1e-13, iter.max = 200, timefix = FALSE)
# cox.zph() fails on covariates of very different scales, so all are fitted as standard scores.
X <- scale(X)
spread <- attr(X, "scaled:scale")
outcome <- if (late) "Surv(start, time, died)" else "Surv(time, died)"

# Each term is a matrix under a stand-in name, so that cox.zph() knows its columns.
cox <- function(terms, extra = NULL) {
  stand_ins <- sprintf("term%d", seq_along(terms))
  d[stand_ins] <- lapply(terms, function(columns) unname(X[, columns, drop = FALSE]))
  formula <- reformulate(c("1", stand_ins, if (!is.null(d$baseline_by)) "strata(base)", extra), str2lang(outcome))
  fit <- coxph(formula, d[at_risk, ], weights = w, ties = option$ties, robust = FALSE, control = control, model = TRUE, x = TRUE)
  fit$last_row <- d[nrow(d), ]
  fit
}

# What svycoxph() does: the design's variance of the total of the dfbeta residuals.
plain_fit <- function(terms) {
  fit <- cox(terms)
  p <- length(coef(fit))
  V <- naive <- if (p) fit$var else matrix(0, 0, 0)
  reference <- from_package("survival", "coxph")
  if (!is.null(design) && p) {
    dfbeta <- matrix(0, nrow(d), p)
    dfbeta[at_risk, ] <- residuals(fit, "dfbeta", weighted = FALSE)
    V <- total_covariance(dfbeta)
    reference <- from_package(c("survival", "survey"), c("coxph", "svytotal"))
  }
  list(coxph = fit, b = as.numeric(coef(fit)), V = V, naive = naive, df = p, null = fit$loglik[1],
       loglik = rev(fit$loglik)[1], reference = reference)
}

# coxph()'s own search for the variance stops early, so its marginal likelihood is maximised here.
frailty_fit <- function(terms) {
  at <- function(theta, sparse = TRUE) {
    cox(terms, sprintf("frailty(as.integer(frailty), theta = %.17g, sparse = %s)", theta, sparse))
  }
  plain <- plain_fit(terms)
  marginal <- function(root) at(root^2, option$groups > 20)$history[[1]]$c.loglik
  # Fits at a large variance are slow, so they are tried only if need be.
  for (range in list(c(0.003, 1.5), c(1.4, 10))) {
    best <- optimize(marginal, range, maximum = TRUE, tol = 1e-5)
    if (best$maximum < 1.45) break
  }
  if (best$objective <= plain$loglik) return(modifyList(plain, list(theta = 0, df = plain$df + 1)))
  fit <- at(best$maximum^2, option$sparse)
  slopes <- seq_len(plain$df)
  modifyList(plain, list(b = as.numeric(coef(fit))[slopes], V = as.matrix(fit$var)[slopes, slopes, drop = FALSE],
                         loglik = best$objective, df = plain$df + 1, theta = best$maximum^2))
}

fit_terms <- if (is.null(d$frailty)) plain_fit else frailty_fit
fit <- fit_terms(model$terms)
se <- sqrt(diag(fit$V)) / spread
report_estimates("cox ", fit$b / spread, se, fit$reference, colnames(X))
report_ratios("cox hazard ", fit$b / spread, se, fit$reference, colnames(X))
report_tests("cox Wald ", fit$b, fit$V, model$terms, fit$reference, degf(design) + 1 - ncol(X))
report_criteria("cox ", fit, sum(d$died[at_risk]))
report("cox frailty variance", fit$theta, fit$reference, scale = max(fit$theta, 0.01))
report("n", nrow(d), from_script())
for (columns in alone_terms) {
  alone <- fit_terms(list(columns))
  report_ratios("cox hazard alone ", alone$b / spread[columns], sqrt(diag(alone$V)) / spread[columns],
                alone$reference, colnames(X)[columns])
}

# ---- Residuals, predictions, concordance and the test of all terms

if (is.null(d$frailty)) {
  of_everyone <- function(type) replace(numeric(nrow(d)), at_risk, residuals(fit$coxph, type, weighted = FALSE))
  report_residuals("cox ", of_everyone("martingale"), of_everyone("deviance"), from_package("survival", "residuals"))
}
if (is.null(d$frailty) && ncol(X)) {
  report_concordance("cox ", drop(X %*% fit$b))
  report_likelihood_ratio("cox ", fit, seq_len(ncol(X)))
  curve <- survfit(fit$coxph, fit$coxph$last_row, se.fit = is.null(design), conf.int = option$level,
                   conf.type = if (option$textbook) "log" else "log-log")
  # Python's survival is just before a time, and there is none beyond the follow-up.
  asked <- signif(as.numeric(option$times), 12)
  before <- findInterval(asked, curve$time, left.open = TRUE) + 1
  beyond <- asked > max(d$time[d$base == tail(d$base, 1)]) + option$unit
  at_times <- function(values) ifelse(beyond, NA, c(1, values)[before])
  report("cox predicted survival", at_times(curve$surv), from_package("survival", "survfit"), NULL, 1)
  if (is.null(design)) {
    for (side in c("lower", "upper")) {
      limits <- ifelse(at_times(curve$surv) == 1 & !option$textbook, NA, at_times(curve[[side]]))
      report(paste0("cox predicted survival_", side), limits, from_package("survival", "survfit"), NULL, 1)
    }
  } else {
    not_checked(paste0("cox predicted survival_", c("lower", "upper")), "survfit() knows no design.")
  }
}

# ---- Proportional hazards

blocks <- c(model$terms, list(GLOBAL = seq_len(ncol(X))))
if (option$ph_test && is.null(design)) {
  zph <- cox.zph(fit$coxph)$table
  report("ph_test chisq", zph[, "chisq"], from_package("survival", "cox.zph"), names(blocks), pmax(zph[, "chisq"], 1))
  report("ph_test p", zph[, "p"], from_package("survival", "cox.zph"), names(blocks), 1)
}

# The model with x * g(t) added, on a row for each person and each time of death at which they are at risk.
times <- sort(unique(d$time[d$died & at_risk]))
with_time <- function(g, iterations) {
  members <- lapply(times, function(t) which(d$start < t & d$time >= t))
  row <- unlist(members)
  slot <- rep(seq_along(times), lengths(members))
  Z <- cbind(X[row, , drop = FALSE], X[row, , drop = FALSE] * (g - mean(g))[slot])
  dies <- d$died[row] & d$time[row] == times[slot]
  control$iter.max <- iterations
  long <- coxph(Surv(0 * row + 1, dies) ~ Z + strata(slot, d$base[row]), weights = d$w[row], ties = option$ties,
                robust = FALSE, init = c(fit$b, 0 * fit$b), control = control, x = TRUE)
  dfbeta <- matrix(0, nrow(d), ncol(Z))
  dfbeta[sort(unique(row)), ] <- rowsum(residuals(long, "dfbeta", weighted = FALSE), row)
  added <- ncol(X) + seq_len(ncol(X))
  list(b = coef(long)[added], naive = long$var[added, added, drop = FALSE], dfbeta = dfbeta[, added, drop = FALSE])
}

if (as.numeric(length(times)) * nrow(d) * ncol(X) > 1e7) {
  not_checked(c(paste("log time", c("estimate", "se", "lower", "upper", "p")), if (!is.null(design)) c("ph_test chisq", "ph_test p")),
              "R needs a row for each person at each time of death, and these are too many.")
} else {
  if (option$ph_test && !is.null(design)) {
    km <- survfit(Surv(start, time, died) ~ 1, d[at_risk, ], weights = w, se.fit = FALSE, timefix = FALSE)
    null <- with_time(1 - c(1, km$surv)[findInterval(times, km$time, left.open = TRUE) + 1], 0)
    # The efficient scores: those for x * g(t), less what estimating the coefficients explains.
    scores <- null$dfbeta %*% solve(null$naive)
    report_tests("ph_test ", colSums(d$w * scores), total_covariance(scores), blocks, from_script("survival", "survey"))
  }
  if (option$log_time) {
    added <- with_time(log(times + option$unit / 2), 50)
    V <- if (is.null(design)) added$naive else total_covariance(added$dfbeta)
    report_estimates("log time ", added$b / spread, sqrt(diag(V)) / spread, fit$reference, paste0(colnames(X), ":log(t)"))
  }
}
finish()
