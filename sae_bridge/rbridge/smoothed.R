# The smoothed method's model at given variances, fitted by mgcv: the mode, its errors and the evidence.
here <- dirname(sub("^--file=", "", c(grep("^--file=", commandArgs(), value = TRUE), ".")[1]))
source(file.path(gsub("~+~", " ", here, fixed = TRUE), "bridge.R"))
need("mgcv")

areas <- input$areas
dummies <- function(x) outer(x, unique(x), "==") + 0

# Leroux's precision, scaled so that half the squared difference of two areas averages 1.
area_precision <- function(lambda) {
  W <- matrix(0, nrow(areas), nrow(areas))
  if (!isTRUE(lambda > 0)) return(diag(nrow(W)))
  W[as.matrix(input$links)] <- 1
  W <- pmax(W, t(W))
  R <- cov2cor(solve((1 - lambda) * diag(nrow(W)) + lambda * (diag(rowSums(W)) - W)))
  solve(R) * (1 - mean(R[upper.tri(R)]))
}

# Every term is a penalised block of one design. `spreads` holds the SDs of the random effects, by name.
fit_gam <- function(rows, spreads, lambda) {
  two <- nrow(rows) > nrow(areas)
  area <- rep_len(seq_len(nrow(areas)), nrow(rows))
  sign <- rep(c(-0.5, 0.5), each = nrow(areas))[seq_along(area)]
  z <- if (!is.null(input$covariates)) apply(input$covariates, 2, function(x) (x - mean(x)) / sqrt(mean((x - mean(x))^2)))
  region <- dummies(areas$region[area])
  blocks <- list(intercept = matrix(1, length(area)), covariates = z[area, , drop = FALSE], survey = if (two) cbind(sign),
                 area = dummies(area), change = dummies(area) * sign, region = region, "region change" = region * sign)
  sds <- c(intercept = 3, covariates = 1, survey = 1, spreads)
  blocks <- Filter(length, blocks[names(sds)])
  block <- rep(names(blocks), vapply(blocks, ncol, 0))
  S <- diag(1 / sds[block]^2)
  S[block == "area", block == "area"] <- area_precision(lambda) / sds["area"]^2
  design <- do.call(cbind, blocks)
  # gam wants as many rows as coefficients, and mgcv 1.8 counts only those with some weight.
  padded <- rep_len(seq_along(area), max(dim(design)) + 1)
  data <- list(X = design[padded, , drop = FALSE], y = rows$value[padded], start = rows$offset[padded],
               w = pmax(rows$weight[padded] * (seq_along(padded) <= length(area)), 1e-14))
  fit <- gam(y ~ X - 1 + offset(start), if (option$binomial) quasibinomial else gaussian, data, weights = w, scale = 1,
             paraPen = list(X = list(S, sp = 1)), method = "REML", control = list(epsilon = 1e-10))
  list(mode = rows$offset + drop(design %*% coef(fit)), se = sqrt(rowSums(design %*% fit$Vp * design)), evidence = -fit$gcv.ubre)
}

theirs <- from_package("mgcv", "gam")
for (name in unique(input$rows$fit)) {
  rows <- input$rows[input$rows$fit == name, ]
  given <- input$spreads[input$spreads$fit == name, ]
  spreads <- setNames(given$sd, given$effect)
  found <- fit_gam(rows, spreads, given$dependence[1])
  report("smoothed mode", found$mode, theirs, rows$label, found$se)
  report("smoothed sd", found$se, theirs, rows$label)
  gain <- found$evidence - fit_gam(rows, spreads / 2, given$dependence[1])$evidence
  report("smoothed evidence", gain, theirs, name, 1 + abs(gain))
}
finish()
