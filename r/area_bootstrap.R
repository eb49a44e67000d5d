# The parametric bootstrap. Python hands over the standard normals of its seed, and R makes and refits every
# sample from them, so the two MSEs must be equal, not merely close. `rank` is each area's place in that stream.

bootstrap_mse <- function(model, fit, method, normals, draws, rank) {
  part <- function(...) c(fit$components[intersect(c(...), names(fit$components))], 0)[[1]]
  areas <- length(rank)
  steps <- if (is.null(model$step)) 0 else sort(unique(model$step))
  cell <- (rank[model$area] - 1) * length(steps) + if (is.null(model$step)) 1 else match(model$step, steps)
  cells <- areas * length(steps)
  spread <- if (!is.null(model$W)) solve(diag(areas) - part("rho", "rho1") * model$W)
  over_time <- t(chol(part("rho2")^abs(outer(steps, steps, "-")))) * sqrt(part("sigma22") / (1 - part("rho2")^2))

  squared_errors <- apply(matrix(normals, ncol = draws), 2, function(z) {
    by_area <- sqrt(part("sigma2", "sigma21")) * z[rank]
    truth <- fit$synthetic + (if (is.null(spread)) by_area else spread %*% by_area)[model$area]
    if (!is.null(model$step)) truth <- truth + (over_time %*% matrix(z[areas + seq_len(cells)], length(steps)))[cell]
    model$y <- ifelse(is.na(model$y), NA, truth + sqrt(model$psi) * tail(z, cells)[cell])
    refit <- if (model$independent) fit_independent(model$y, model$X, model$psi, method)
             else fit_mixed(model$y, model$X, model$psi, area_effects(model), method == "reml")
    (refit$estimate - truth)^2
  })
  rowMeans(squared_errors)
}
