# The nested-error model: lme4 fits it, and sae, where it is installed, gives the estimates and their MSE.
here <- dirname(sub("^--file=", "", c(grep("^--file=", commandArgs(), value = TRUE), ".")[1]))
source(file.path(gsub("~+~", " ", here, fixed = TRUE), "bridge.R"))
include("terms.R")
need("lme4")
set.seed(1)

used <- !is.na(input$rows$group)
read <- read_formula(rows = used)
outcome <- read$y[used]
X <- read$X[used, , drop = FALSE]
group <- input$rows$group[used]
areas <- input$areas
power <- option[["power"]]
shift <- option$shift

y <- if (is.null(power)) outcome else if (power == 0) log(outcome + shift) else ((outcome + shift)^power - 1) / power
back <- function(t) {
  if (is.null(power)) t else if (power == 0) exp(t) - shift else pmax(1 + power * t, 0)^(1 / power) - shift
}
control <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-9), calc.derivs = FALSE,
                       check.conv.singular = "ignore", check.scaleX = "ignore")
fit <- lmer(y ~ 0 + X + (1 | group), REML = option$method == "reml", control = control)
by_area <- function(values) c(0, values)[areas$group + 1]
effects_of <- function(fit) by_area(as.vector(getME(fit, "b")))

lme4 <- from_package("lme4", "lmer")
se <- sqrt(diag(as.matrix(vcov(fit))))
within <- sigma(fit)^2
between <- VarCorr(fit)$group[1]
n <- by_area(tabulate(group))
gamma <- n * between / (n * between + within)
report("coefficient estimate", fixef(fit), lme4, colnames(X), se)
report("coefficient se", se, lme4, colnames(X))
report("sigma2", between, lme4, scale = between + within / max(n))
report("sigma2_e", within, lme4)
report("loglik", logLik(fit), lme4, scale = 1)
report("aic", AIC(fit), lme4, scale = 1)
report("bic", BIC(fit), lme4, scale = 1)
report("effect", effects_of(fit), lme4, areas$label, sqrt(within / pmax(n, 1)))
report("n", n, from_script(), areas$label)
report("gamma", gamma, from_script("lme4"), areas$label, 1)

# The population's rows of the model matrix are Python's.
cells <- input$cells
chosen <- which(areas$chosen)
labels <- areas$label[chosen]
size <- ifelse(is.na(areas$size), Inf, areas$size)
code <- ifelse(n > 0, areas$group, max(group) + seq_along(n))
place <- match(group, areas$group)
total <- function(values, area) vapply(split(values, factor(area, chosen)), sum, 0)
value_of <- function(y) {
  switch(option$indicator, mean = y, "poverty-rate" = y < option$line, "poverty-gap" = pmax(1 - y / option$line, 0))
}
# An area's value, from what its sampled units have and from what is expected of all its units.
combined <- function(seen, of_cells, of_sample) {
  everyone <- total(cells$count * of_cells, cells$area)
  if (any(is.infinite(size))) return(everyone)
  rest <- everyone - if (option$census_excludes_sample) 0 else total(of_sample, place)
  (total(seen, place) + rest * (size > n)[chosen]) / size[chosen]
}
has_sae <- installed("sae") && "Intercept" %in% colnames(X) && ncol(X) > 1 && all(is.finite(size))
quietly <- function(call) {
  capture.output(value <- suppressMessages(suppressWarnings(call)))
  value
}

check_mean <- function(Z) {
  effect <- effects_of(fit)
  estimate <- combined(y, Z %*% fixef(fit) + effect[cells$area], X %*% fixef(fit) + effect[place])
  source <- from_script("lme4")
  by_sae <- has_sae && all(size[chosen] > n[chosen])
  if (by_sae) {
    need("sae")
    Xs <- X[, -1, drop = FALSE]
    sums <- apply(Z[, -1, drop = FALSE], 2, function(z) total(cells$count * z, cells$area))
    if (option$census_excludes_sample) sums <- sums + apply(Xs, 2, total, place)
    given <- list(y ~ Xs, dom = quote(group), selectdom = code[chosen], method = toupper(option$method),
                  meanxpop = data.frame(code[chosen], matrix(sums, length(chosen)) / size[chosen]),
                  popnsize = data.frame(code[chosen], size[chosen]),
                  data = list2DF(list(y = y, group = group)))
    given$data$Xs <- Xs
    estimate <- quietly(do.call(sae::eblupBHF, given))$eblup$eblup
    source <- from_package("sae", "eblupBHF")
  }
  report("estimate", estimate, source, labels, sqrt(within + between))
  if (is.null(option$draws)) return()
  draws <- min(option$draws, 200)
  if (!installed("sae")) return(not_checked("log mse", "R's sae is not installed. To install it: install.packages('sae')."))
  if (!by_sae || any(n[chosen] == 0)) {
    return(not_checked("log mse", paste("No R package has this. sae's pbmseBHF needs an intercept, a covariate, the areas'",
                                        "sizes, and a sample in every area.")))
  }
  mse <- quietly(do.call(sae::pbmseBHF, c(given, B = draws)))$mse$mse
  # The mean of B squared normal errors has a relative variance of 2/B, and is nearer normal in logarithms.
  report("log mse", log(mse), from_package("sae", "pbmseBHF"), labels, sqrt(2 / draws + 2 / option$draws))
}

check_best_predictor <- function(Z) {
  spread <- sqrt(within + between * (1 - gamma))
  # Simpson's rule over the normal distribution, up to the poverty line if there is one.
  expected <- function(mean, sd) {
    line <- option$line + shift
    top <- if (!length(line)) Inf else if (is.null(power)) line else if (power == 0) log(line) else (line^power - 1) / power
    top <- pmin(pmax((top - mean) / sd, -8), 12) - 1e-9
    steps <- 400
    weights <- c(1, rep(c(4, 2), length.out = steps - 1), 1) / (3 * steps)
    sum <- 0
    for (k in 0:steps) {
      z <- -8 + (top + 8) * k / steps
      sum <- sum + weights[k + 1] * (top + 8) * dnorm(z) * value_of(back(mean + sd * z))
    }
    as.vector(sum)
  }
  effect <- effects_of(fit)
  estimate <- combined(as.numeric(value_of(outcome)),
                       expected(Z %*% fixef(fit) + effect[cells$area], spread[cells$area]),
                       expected(X %*% fixef(fit) + effect[place], spread[place]))
  if (option$indicator != "mean") estimate <- pmin(pmax(estimate, 0), if (option$indicator == "poverty-rate") 1 else Inf)
  report("estimate", estimate, from_script("lme4"), labels, abs(estimate) + sd(value_of(outcome)))

  if (!has_sae || !option$census_excludes_sample || option$method != "reml" || sum(cells$count) > 1e6) {
    return(not_checked("simulated estimate", paste(
      "sae's ebBHF needs that package, REML, an intercept, and a census that excludes the sample and has at",
      "most a million rows. The estimates were checked by numerical integration.")))
  }
  need("sae")
  simulated <- c()
  indicator <- function(y) {
    simulated <<- c(simulated, mean(value_of(y)))
    mean(value_of(y))
  }
  units <- rep(seq_len(nrow(cells)), cells$count)
  data <- list2DF(list(outcome = outcome, group = group))
  data$Xs <- X[, -1, drop = FALSE]
  # sae makes no outcome less than minus its constant, so without a transform that is put far away.
  constant <- if (is.null(power)) 20 * sd(outcome) - min(outcome) else shift
  found <- quietly(sae::ebBHF(outcome ~ Xs, group, code[chosen], cbind(code[cells$area], Z[, -1])[units, ], MC = 200,
                              data = data, transform = if (is.null(power)) "power" else "BoxCox",
                              lambda = if (is.null(power)) 1 else power, constant = constant, indicator = indicator))
  error <- apply(matrix(simulated, 200), 2, sd) / sqrt(200)
  report("simulated estimate", found$eb$eb, from_package("sae", "ebBHF"), labels,
         error + sd(value_of(outcome)) / 200 / sqrt(size[chosen]))
}

if (!is.null(option$indicator)) {
  check <- if (option$indicator == "mean" && is.null(power)) check_mean else check_best_predictor
  check(as.matrix(input$cell_matrix))
}
finish()
