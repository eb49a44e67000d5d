# The fit by other people's packages: sae where it is installed, else metafor.
# Each function returns what its package gives for the sampled rows, or NULL where it has no such model.
include("fay_herriot_model.R")

without_sae <- "R's sae is not installed, and metafor does not give these. To install it: install.packages('sae')."

# sae's linked models need a map and an estimate in every row, and with occasions REML and no gaps.
in_sae <- function(model) {
  if (option$method == "adjusted") return(FALSE)
  if (model$independent) return(TRUE)
  if (is.null(model$W) || !all(model$seen)) return(FALSE)
  !model$timed || (option$method == "reml" && length(model$y) == nrow(model$W) * (diff(range(model$step)) + 1))
}

why_pythons_variances <- function(model) {
  paste(if (!in_sae(model)) "No R package has this, of those that the check calls."
        else if (model$independent || installed("sae")) "The package's own fit was not used." else without_sae,
        "The rest is checked at Python's values of them.")
}

by_sae <- function(model) {
  seen <- model$seen
  method <- toupper(option$method)
  # sae finds its variables by name in `data`, and wants area-occasions sorted.
  in_order <- if (model$timed) order(model$area[seen], model$step[seen]) else seq_len(sum(seen))
  rows <- data.frame(y = model$y, psi = model$psi, X = I(unname(model$X)))[seen, ][in_order, ]
  if (model$independent) {
    call <- "mseFH"
    found <- sae::mseFH(y ~ 0 + X, psi, method, MAXITER = 1000, PRECISION = 1e-10, data = rows)
  } else if (any(ifelse(startsWith(names(model$components), "rho"), abs(model$components) >= 0.999, model$components == 0))) {
    note("A variance is 0 or a correlation is at its limit. sae has other rules there, so it was not used.")
    return(NULL)
  } else if (!model$timed) {
    call <- "mseSFH"
    found <- sae::mseSFH(y ~ 0 + X, psi, model$W[model$area, model$area], method, MAXITER = 200, PRECISION = 1e-10, data = rows)
  } else {
    occasions <- diff(range(model$step)) + 1
    call <- "eblupSTFH"
    found <- list(est = sae::eblupSTFH(y ~ 0 + X, nrow(model$W), occasions, psi, model$W,
                                       if ("rho2" %in% names(model$components)) "ST" else "S",
                                       MAXITER = 200, PRECISION = 1e-10, data = rows))
  }
  fit <- found$est$fit
  if (!isTRUE(fit$convergence)) stop("sae::", call, " did not converge")
  list(source = from_package("sae", call), beta = fit$estcoef$beta, beta_se = fit$estcoef$std.error,
       components = c(fit$refvar, fit$spatialcorr, fit$estvarcomp$estimate), loglik = fit$goodness[["loglike"]],
       estimate = c(found$est$eblup)[order(in_order)], mse = found$mse)
}

# metafor's answers, back in the data's units.
from_metafor <- function(fit, estimate, model, functions) {
  list(source = from_package("metafor", functions), beta = c(fit$beta) * model$unit, beta_se = fit$se * model$unit,
       estimate = estimate * model$unit, loglik = c(logLik(fit, REML = FALSE)) - sum(model$seen) * log(model$unit))
}

by_metafor <- function(model) {
  if (!model$independent) return(NULL)
  rows <- in_units(model)
  fit <- metafor::rma(rows$y, rows$psi, mods = rows$X, intercept = FALSE,
                      method = c(reml = "REML", ml = "ML", fh = "PM")[[option$method]],
                      control = list(threshold = 1e-11, tol = 1e-12, maxiter = 1000, stepadj = 0.8,
                                     tau2.max = 100 * (sum((rows$y - mean(rows$y))^2) + 1)))
  c(from_metafor(fit, metafor::blup(fit)$pred, model, c("rma", "blup")), list(components = fit$tau2 * model$unit^2))
}

# Where no package finds the variances, one still gives the coefficients and the EBLUPs at Python's.
at_given_variances <- function(model) {
  seen <- model$seen
  if (model$independent && sum(seen) > 500) {
    total <- model$components[[1]] + model$psi
    fit <- lm(model$y ~ 0 + model$X, weights = 1 / total)
    return(list(source = from_package("stats", "lm, at Python's variances"), beta = coef(fit),
                beta_se = sqrt(diag(summary(fit)$cov.unscaled)),
                loglik = sum(dnorm(residuals(fit), sd = sqrt(total[seen]), log = TRUE))))
  }
  need("metafor")
  rows <- in_units(model)
  id <- seq_len(sum(seen))
  # metafor refuses a singular G, as when a variance is 0. So half of each sampling variance moves into it, which
  # leaves V = G + diag(psi) as it is, and halves the residual psi V^-1 (y - X beta) that is left after the effect.
  G <- effect_covariance(model, model$components)[seen, seen] / model$unit^2 + diag(rows$psi / 2)
  dimnames(G) <- list(id, id)
  fit <- suppressWarnings(metafor::rma.mv(rows$y, rows$psi / 2, mods = rows$X, intercept = FALSE, random = ~ 1 | id,
                                          R = list(id = G), Rscale = FALSE, sigma2 = 1, data = data.frame(id), method = "ML"))
  left <- rows$y - fitted(fit) - metafor::ranef(fit)$id$intrcpt
  from_metafor(fit, rows$y - 2 * left, model, "rma.mv and ranef, at Python's variances")
}

# The log-likelihood, or the restricted one, up to a constant. It only tells which of two peaks is the higher.
peak_height <- function(model, components) {
  seen <- model$seen
  root <- chol(effect_covariance(model, components)[seen, seen] + diag(model$psi[seen]))
  whitened <- function(x) backsolve(root, x, transpose = TRUE)
  fit <- .lm.fit(whitened(model$X[seen, , drop = FALSE]), whitened(model$y[seen]), tol = 0)
  -sum(log(diag(root))) - sum(fit$residuals^2) / 2 - (option$method == "reml") * sum(log(abs(diag(fit$qr))))
}

with_its_own_variances <- function(model) {
  if (!in_sae(model)) return(NULL)
  if (sum(model$seen) > 1500) return(note("sae and metafor are too slow beyond 1,500 rows, so they were not used."))
  if (!installed("sae")) need("metafor")
  fit <- tryCatch(suppressWarnings(if (installed("sae")) by_sae(model) else by_metafor(model)), error = function(e) {
    note(sprintf("R's package failed to estimate the variances: %s.", conditionMessage(e)))
  })
  if (is.null(fit)) return(NULL)
  names(fit$components) <- names(model$components)
  apart <- any(abs(fit$components - model$components) > 1e-6 * component_scale(fit$components, model))
  if (apart && option$method != "fh" && peak_height(model, fit$components) < peak_height(model, model$components) - 1e-9) {
    return(note(sprintf("%s stopped at a lower likelihood than Python did, so its fit was not used.", fit$source$text)))
  }
  fit
}

# `found_variances` says whether the package found the variances itself.
fit_model <- function(model) {
  if (!is.null(fit <- with_its_own_variances(model))) return(c(fit, found_variances = TRUE))
  c(at_given_variances(model), list(components = model$components, found_variances = FALSE))
}
