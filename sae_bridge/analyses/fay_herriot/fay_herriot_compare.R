# Several Fay-Herriot models of the same direct estimates, ranked by a criterion.
here <- dirname(sub("^--file=", "", c(grep("^--file=", commandArgs(), value = TRUE), ".")[1]))
source(file.path(gsub("~+~", " ", here, fixed = TRUE), "bridge.R"))
include("fay_herriot_packages.R")

score <- numeric()
for (i in seq_along(option$models)) {
  model <- read_model(i, option$spatial_models[i])
  fit <- fit_model(model)
  label <- option$models[i]
  found <- criteria(fit, model)
  score[i] <- found[[option$criterion]]
  report("loglik", fit$loglik, fit$source, label, scale = 1)
  for (name in names(found)) report(name, found[[name]], from_script(), label, scale = 1)
  if (fit$found_variances) {
    report("sigma2", fit$components[1], fit$source, label, component_scale(fit$components, model)[1])
    report("rho", if (option$spatial_models[i]) fit$components[2] else NA, fit$source, label, scale = 1)
  } else {
    not_checked(c("sigma2", "rho"), why_pythons_variances(model), label)
  }
}
report("rank", rank(score, ties.method = "min"), from_script(), option$models)
tied <- rowSums(abs(outer(score, score, "-")) < 1e-5) > 1
not_checked("rank", "These models' criteria are equal but for rounding.", option$models[tied])
finish()
