# Parametric survival models, by survreg(), flexsurvreg() or glm() where they can fit the rows, and otherwise
# by maximising the likelihood on R's distributions.
here <- dirname(sub("^--file=", "", c(grep("^--file=", commandArgs(), value = TRUE), ".")[1]))
source(file.path(gsub("~+~", " ", here, fixed = TRUE), "bridge.R"))
need("survival")
include("survival_rows.R")
include("survival_likelihood.R")
wants_flexsurv <- (late && any(option$models != "piecewise")) || "gompertz" %in% option$models
has_flexsurv <- wants_flexsurv && installed("flexsurv")
if (has_flexsurv) need("flexsurv")
if (wants_flexsurv && !has_flexsurv) {
  note("flexsurv is not installed, so a script of ours stands in for it. Install it with install.packages('flexsurv').")
}

no_intervals <- all(d$l == d$u | d$u == Inf)
# One who is censored at 0 adds nothing to the likelihood, and both packages refuse the row.
informative <- d$u < Inf | d$l > d$entry
outcome <- with(d[informative, ], {
  if (late && no_intervals) Surv(entry, l, died)
  else if (no_intervals) Surv(l, died)
  else if (!late) Surv(ifelse(l > 0, l, NA), ifelse(died, u, NA), type = "interval2")
})
flexsurv_names <- c(exponential = "exp", weibull = "weibull", gompertz = "gompertz", lognormal = "lnorm", loglogistic = "llogis")

# With exact times the piecewise model is a Poisson regression, on a row for each person and band.
poisson_fit <- function(Z, own) {
  edges <- c(0, option$cuts, Inf)
  rows <- expand.grid(person = seq_len(nrow(d)), band = seq_along(edges[-1]))
  rows$dies <- with(rows, d$died[person] & findInterval(d$l, edges)[person] == band)
  rows$lived <- with(rows, pmin(d$l[person], edges[band + 1]) - pmax(d$entry[person], edges[band]))
  rows <- rows[rows$lived > 0 | rows$dies, ]
  terms <- cbind(1, Z[rows$person, , drop = FALSE], outer(rows$band, seq_along(option$cuts) + 1, "=="))
  # A death on a cut has had no time in its band, and glm() takes no mean below the machine's epsilon.
  offset <- log(pmax(rows$lived, 1e-12 / exp(drop(terms %*% own))))
  w <- d$w[rows$person]
  fit <- glm(rows$dies ~ 0 + terms, quasipoisson, weights = w, offset = offset, start = own, epsilon = 1e-12)
  naive <- unname(summary(fit)$cov.unscaled)
  dfbeta <- matrix(0, nrow(d), length(own))
  dfbeta[sort(unique(rows$person)), ] <- rowsum(residuals(fit, "response") * terms, rows$person) %*% naive
  list(theta = unname(coef(fit)), naive = naive, dfbeta = dfbeta, reference = from_package("stats", "glm"),
       loglik = sum(w * (rows$dies * (predict(fit) - offset) - fitted(fit))))
}

# A package's estimates and covariance, as (intercept, slopes, ancillary); NULL where no package applies.
package_fit <- function(name, Z, own) {
  if (name == "piecewise") return(if (no_intervals) poisson_fit(Z, own))
  if (is.null(outcome)) return(NULL)
  by_survreg <- !late && name != "gompertz"
  if (!by_survreg && !has_flexsurv) return(NULL)
  # flexsurv takes S as 1 - F, which has too few digits left where S is tiny.
  main <- seq_len(1 + ncol(Z))
  log_s <- family(name)$log_s(d$l, drop(cbind(1, Z) %*% own[main]), unname(own[-main]))
  if (!by_survreg && min(log_s) < log(1e-6)) return(NULL)
  Z <- Z[informative, , drop = FALSE]
  w <- d$w[informative]
  formula <- if (ncol(Z)) outcome ~ Z else outcome ~ 1
  if (by_survreg) {
    fit <- survreg(formula, weights = w, dist = name, init = own, control = survreg.control(200, 1e-12), x = TRUE)
    theta <- c(coef(fit), if (name != "exponential") log(fit$scale))
    # survreg()'s own residuals are wrong for a death in an interval.
    dfbeta <- if (no_intervals && !is.null(design)) {
      replace(matrix(0, nrow(d), length(own)), informative, residuals(fit, "dfbeta", weighted = FALSE))
    }
    return(list(theta = theta, naive = fit$var, dfbeta = dfbeta, loglik = fit$loglik[2],
                reference = from_package("survival", "survreg")))
  }
  # flexsurv puts the distribution's own parameters first, and gives some of them the other sign.
  last <- length(own)
  slopes <- 1 + seq_len(ncol(Z))
  at <- switch(name, exponential = c(1, slopes), lognormal = c(1, last, slopes), c(last, 1, slopes))
  sign <- switch(name, exponential = rep(-1, last), lognormal = , gompertz = rep(1, last), c(-1, rep(1, last - 1)))
  inits <- sign * own[at]
  logged <- switch(name, exponential = 1, lognormal = , gompertz = 2, 1:2)
  inits[logged] <- exp(inits[logged])
  fit <- flexsurvreg(formula, weights = w, dist = flexsurv_names[[name]], inits = inits, hessian = is.null(design),
                     control = list(reltol = 1e-14, ndeps = rep(1e-4, last), parscale = parameter_scale(name, last)[at]))
  naive <- if (is.null(design) && !anyNA(fit$cov)) unname(fit$cov * outer(sign, sign))[order(at), order(at), drop = FALSE]
  list(theta = (sign * fit$res.t[, "est"])[order(at)], naive = naive, loglik = fit$loglik,
       reference = from_package("flexsurv", "flexsurvreg"))
}

fit_model <- function(name, columns) {
  Z <- scale(X[, columns, drop = FALSE])
  own <- maximise(name, Z)
  fit <- package_fit(name, Z, own)
  if (is.null(fit)) fit <- list(theta = own, reference = from_script("stats"))
  derivatives <- differentiate(name, Z, fit$theta)
  if (is.null(fit$loglik)) fit$loglik <- derivatives$loglik
  fit$se_reference <- if (is.null(fit$naive)) from_script("stats") else fit$reference
  if (is.null(fit$naive)) fit$naive <- solve(derivatives$information, tol = 0)
  fit$V <- fit$naive
  if (!is.null(design)) {
    fit$V <- total_covariance(if (is.null(fit$dfbeta)) derivatives$scores %*% fit$naive else fit$dfbeta)
    fit$se_reference <- if (is.null(fit$dfbeta)) from_script("survey")
                        else if (name == "piecewise") from_package(c("stats", "survey"), c("glm", "svytotal"))
                        else from_package(c("survival", "survey"), c("survreg", "svytotal"))
  }
  slopes <- 1 + seq_along(columns)
  fit$unscale <- diag(length(own))
  fit$unscale[1, slopes] <- -attr(Z, "scaled:center") / attr(Z, "scaled:scale")
  diag(fit$unscale)[slopes] <- 1 / attr(Z, "scaled:scale")
  c(fit, list(slopes = slopes, df = length(own)))
}

# In the covariates' own units. As hazards, a Weibull's coefficients are -b / scale.
in_metric <- function(name, fit, metric) {
  convert <- function(theta) {
    b <- drop(fit$unscale %*% theta)
    if (metric == "time" || name %in% c("gompertz", "piecewise")) return(b)
    if (name == "exponential") -b else c(-head(b, -1) / exp(tail(b, 1)), -tail(b, 1))
  }
  steps <- diag(1e-6, fit$df)
  jacobian <- apply(steps, 2, function(h) (convert(fit$theta + h) - convert(fit$theta - h)) / 2e-6)
  V <- jacobian %*% fit$V %*% t(jacobian)
  list(b = unname(convert(fit$theta)), V = V, se = sqrt(diag(V)))
}

metrics <- function(name) {
  switch(name, exponential = , weibull = c("time", "hazard"), gompertz = , piecewise = "hazard", "time")
}

report_model_ratios <- function(name, fit, columns, suffix = "") {
  for (metric in metrics(name)) {
    with(in_metric(name, fit, metric), report_ratios(sprintf("%s %s %s", name, metric, suffix), b[fit$slopes],
                                                     se[fit$slopes], fit$reference, colnames(X)[columns], fit$se_reference))
  }
}

# Residuals of everyone, and the survival of the last person. A death in an interval has the mean of H over it.
report_on_request <- function(name, fit) {
  prefix <- paste0(name, " ")
  Z <- cbind(1, scale(X))
  H <- function(t, theta = fit$theta, rows = TRUE) {
    eta <- drop(Z[rows, , drop = FALSE] %*% head(theta, ncol(Z)))
    ifelse(t > 0, -family(name)$log_s(t, eta, unname(theta[-seq_len(ncol(Z))])), 0)
  }
  across <- H(ifelse(d$died, d$u, d$l)) - H(d$l)
  expected <- H(d$l) - H(d$entry) + ifelse(across > 0, 1 - across / expm1(across), 0)
  martingale <- d$died - expected
  deviance <- sign(martingale) * sqrt(pmax(-2 * (martingale + log(ifelse(d$died, expected, 1))), 0))
  report_residuals(prefix, martingale, deviance, from_script("stats"))
  if (!ncol(X)) return()
  report_concordance(prefix, drop(Z[, -1, drop = FALSE] %*% fit$theta[fit$slopes]) * if ("time" %in% metrics(name)) -1 else 1)
  report_likelihood_ratio(prefix, fit, fit$slopes)
  for (t in option$times) {
    log_h <- function(move) log(H(t, fit$theta + move, nrow(d)))
    steps <- 1e-5 * parameter_scale(name, fit$df)
    gradient <- apply(diag(steps), 2, function(h) log_h(h) - log_h(-h)) / (2 * steps)
    survival <- exp(-exp(log_h(0) + c(0, z, -z) * sqrt(sum(gradient * fit$V %*% gradient))))
    for (k in 1:3) report(paste0(prefix, "predicted survival", c("", "_lower", "_upper")[k]), survival[k], from_script("stats"), NULL, 1)
  }
}

aic <- vapply(option$models, function(name) {
  fit <- fit_model(name, seq_len(ncol(X)))
  fit$null <- differentiate(name, X[, 0], maximise(name, X[, 0]))$loglik
  shown <- in_metric(name, fit, c(option$metric, metrics(name))[1])
  main <- c(1, fit$slopes)
  prefix <- paste0(name, " ")
  report_estimates(prefix, shown$b[main], shown$se[main], fit$reference, c("Intercept", colnames(X)), fit$se_reference)
  report_estimates(paste0(prefix, "ancillary "), shown$b[-main], shown$se[-main], fit$reference, NULL, fit$se_reference)
  report_tests(paste0(prefix, "Wald "), shown$b, shown$V, lapply(model$terms, `+`, 1), fit$se_reference, nrow(d) - length(main))
  report_model_ratios(name, fit, seq_len(ncol(X)))
  for (columns in alone_terms) report_model_ratios(name, fit_model(name, columns), columns, "alone ")
  report_on_request(name, fit)
  report_criteria(prefix, fit, nrow(d))
}, 0)
report("rank", rank(aic, ties.method = "first"), from_script())
report("n", nrow(d), from_script())
finish()
