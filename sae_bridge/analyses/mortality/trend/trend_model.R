# The smoothed trend as mgcv takes it: a matrix of columns and a penalty for each effect.

# An intrinsic effect, scaled to a typical variance of 1, on a basis that meets its constraints.
intrinsic <- function(Q, rank) {
  parts <- eigen(Q, symmetric = TRUE)
  root <- parts$vectors[, seq_len(rank), drop = FALSE] %*% diag(parts$values[seq_len(rank)]^-0.5, rank)
  root / sqrt(exp(mean(log(rowSums(root^2)))))
}

spatial_root <- function(links, areas) {
  W <- matrix(0, areas, areas)
  W[rbind(cbind(links$from, links$to), cbind(links$to, links$from))] <- 1
  diag(W) <- 0
  part <- cutree(hclust(as.dist(1 - W), "single"), h = 0.5)
  do.call(cbind, lapply(split(seq_len(areas), part), function(own) {
    root <- matrix(0, areas, max(length(own) - 1, 1))
    root[own, ] <- if (length(own) == 1) 1 else intrinsic(diag(rowSums(W)[own]) - W[own, own], length(own) - 1)
    root
  }))
}

# `cells` has area, region, year and band, each numbered from 1, and the band's age group.
# The columns of each random effect have independent coefficients of one variance.
trend_columns <- function(cells, years, rho, covariates = NULL, links = NULL, areas = max(cells$area)) {
  own <- function(unit) outer(unit, sort(unique(unit)), "==") * 1
  within <- function(unit, X) mgcv::tensor.prod.model.matrix(list(own(unit), X))
  decades <- (cells$year - (years + 1) / 2) / 10
  walk <- intrinsic(crossprod(diff(diag(years), differences = 2)), years - 2)
  wander <- t(chol(rho^abs(outer(1:years, 1:years, "-"))))[cells$year, ]
  found <- list(level = own(cells$band), slope = own(cells$group) * decades, year = own(cells$year),
                trend = within(cells$group, walk[cells$year, , drop = FALSE]))
  if (length(covariates)) {
    found$covariates <- (scale(as.matrix(covariates)) * sqrt(areas / (areas - 1)))[cells$area, , drop = FALSE]
  }
  if (NROW(links)) found[["area spatial"]] <- spatial_root(links, areas)[cells$area, , drop = FALSE]
  for (name in c("region", "area")) {
    unit <- cells[[name]]
    found[paste0(name, c("", " slope", " wander", " age"))] <-
      list(own(unit), own(unit) * decades, within(unit, wander), within(unit, own(cells$group)))
  }
  found
}
