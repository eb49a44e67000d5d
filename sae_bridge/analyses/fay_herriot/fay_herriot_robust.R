# A robust fit's coefficients at Python's sigma2: Huber's weights from MASS, and the regression from metafor.
here <- dirname(sub("^--file=", "", c(grep("^--file=", commandArgs(), value = TRUE), ".")[1]))
source(file.path(gsub("~+~", " ", here, fixed = TRUE), "bridge.R"))
include("fay_herriot_model.R")
need("MASS", "metafor")

model <- read_model()
rows <- in_units(model)
total <- model$components[[1]] / model$unit^2 + rows$psi
weights <- 1 / total
for (pass in 1:5000) {
  before <- weights
  weights <- psi.huber(lm.wfit(rows$X, rows$y, weights)$residuals / sqrt(total), option$tuning) / total
  if (max(abs(weights / before - 1)) < 1e-11) break
}
fit <- rma(rows$y, total, weights = weights, mods = rows$X, intercept = FALSE, method = "FE")
reference <- from_package(c("MASS", "metafor"), c("psi.huber", "rma"))
report("coefficient estimate", c(fit$beta) * model$unit, reference, colnames(model$X), fit$se * model$unit)
report("coefficient se", fit$se * model$unit, reference, colnames(model$X))
finish()
