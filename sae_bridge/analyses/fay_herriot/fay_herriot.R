# A Fay-Herriot fit by sae or metafor, and the published numbers that follow from it in a line.
here <- dirname(sub("^--file=", "", c(grep("^--file=", commandArgs(), value = TRUE), ".")[1]))
source(file.path(gsub("~+~", " ", here, fixed = TRUE), "bridge.R"))
include("fay_herriot_packages.R")

model <- read_model()
fit <- fit_model(model)
labels <- input$rows$label
seen <- model$seen

if (fit$found_variances) {
  report("components", fit$components, fit$source, scale = component_scale(fit$components, model))
} else {
  not_checked("components", why_pythons_variances(model))
}
report("coefficient estimate", fit$beta, fit$source, colnames(model$X), fit$beta_se + abs(fit$beta) / 1e4)
report("coefficient se", fit$beta_se, fit$source, colnames(model$X))
report("loglik", fit$loglik, fit$source, scale = 1)
for (name in c("aic", "bic")) report(name, criteria(fit, model)[[name]], from_script(), scale = 1)

# The best linear predictor at the package's parameters, for the rows that the package does not predict.
# g1 is its variance if those parameters were known.
residual <- drop(model$y - model$X %*% fit$beta)
if (model$independent) {
  gamma <- ifelse(seen, fit$components[[1]] / (fit$components[[1]] + model$psi), 0)
  effect <- ifelse(seen, gamma * residual, 0)
  g1 <- fit$components[[1]] * (1 - gamma)
} else {
  G <- effect_covariance(model, fit$components)
  V <- G + diag(ifelse(seen, model$psi, 0))
  weights <- t(solve(V[seen, seen], G[seen, ], tol = 0))
  effect <- weights %*% residual[seen]
  g1 <- pmax(diag(G) - rowSums(weights * G[, seen]), 0)
}
eblup <- drop(model$X %*% fit$beta + effect)
if (!is.null(fit$estimate)) eblup[seen] <- fit$estimate
source <- either(seen & !is.null(fit$estimate), fit$source, from_script())

# An estimate may lie near 0 or far from it, so it is measured against its standard error.
scale_of <- function(values) input$errors$se + abs(values) / 1e4
if (option$transform == "none") {
  report("estimate", eblup, source, labels, scale_of(eblup))
} else {
  report("model-scale estimate", eblup, source, labels, input$errors$model_se + abs(eblup) / 1e4)
  estimate <- if (option$bias_correction) transform$mean(eblup, g1) else transform$back(eblup)
  report("estimate", estimate, from_script(), labels, scale_of(estimate))
}

on_the_mse <- c("mse", "model-scale mse", "se", "lower", "upper")
known_departure(on_the_mse, "sae's formula gives an MSE that is negative or wild there, so a simpler one is given.",
                labels[input$errors$guarded])
if (is.null(fit$mse)) {
  not_checked(on_the_mse, if (installed("sae") || !in_sae(model)) "sae gives no MSE for this fit." else without_sae)
} else {
  mse <- replace(rep(NA, length(seen)), seen, ifelse(fit$mse < 0, NA, fit$mse))
  for (name in c("mse", "model-scale mse")) report(name, mse, fit$source, labels)
  report("se", sqrt(mse), from_script(), labels)
  for (name in c("lower", "upper")) {
    limit <- transform$back(eblup + (if (name == "lower") -1 else 1) * qnorm((1 + option$level) / 2) * sqrt(mse))
    report(name, limit, from_script(), labels, scale_of(limit))
  }
  not_checked(on_the_mse, "sae leaves out the areas without a sample.", labels[!seen])
}

if (option$by_metafor && installed("metafor")) {
  # It is given sigma2, so that this does not rest on which peak it would find.
  theirs <- with(in_units(model), metafor::rma(y, psi, tau2 = fit$components[[1]] / model$unit^2, mods = X,
                                               intercept = FALSE, method = toupper(option$method)))
  reference <- from_package("metafor", "rma")
  report("component se", theirs$se.tau2 * model$unit^2, reference, NULL)
  report("covariance", c(vcov(theirs)) * model$unit^2, reference, NULL, c(outer(theirs$se, theirs$se)) * model$unit^2)
} else {
  not_checked(c("component se", "covariance"), "They need R's metafor.")
}

if (option$shapiro) {
  # With occasions, each residual is standardised given its area's earlier ones.
  rows <- which(seen)[order(model$step[seen])]
  standardised <- if (model$independent) (residual / sqrt(fit$components[[1]] + model$psi))[seen]
                  else unlist(lapply(split(rows, model$area[rows], drop = TRUE), function(i) {
                    backsolve(chol(V[i, i]), residual[i], transpose = TRUE)
                  }))
  report("residual_shapiro_w", shapiro.test(standardised)$statistic, from_package("stats", "shapiro.test"), NULL)
}
finish()
