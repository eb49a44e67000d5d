# Every design-based method's estimate and textbook error, on survey's covariances of the direct quantities.
include("mortality_direct.R")
include("two_occasion.R")

quadratic_form <- function(g, covariance) {
  total <- 0
  for (a in names(g)) for (b in names(g)) total <- total + ifelse(g[[a]] * g[[b]] == 0, 0, g[[a]] * g[[b]] * covariance(a, b))
  pmax(total, 0)
}

# Returns a function from a method and its weights to its columns by area.
# `direct` comes from direct_quantities(); `areas` has region, as a number, and perhaps auxiliary_mean.
design_based <- function(sample, direct, areas, settings) {
  place <- function(name) if (name == "R2") areas$region else seq_len(nrow(areas))
  errors <- function(name) direct[[name]]$errors[, place(name), drop = FALSE]
  remembered <- new.env()
  covariance <- function(a, b) {
    key <- paste(sort(c(a, b)), collapse = " ")
    if (is.null(remembered[[key]])) {
      remembered[[key]] <- if (sample$jackknife) colSums(errors(a) * errors(b))
                           else taylor_covariance(sample$design, errors(a), errors(b), all(sample$fpc == 1))
    }
    remembered[[key]]
  }
  function(method, alpha, psi) {
    q <- sapply(quantities_of(method), function(name) direct[[name]]$value[place(name)], simplify = FALSE)
    beta <- if (endsWith(method, "regression")) direct[[paste0(settings$slope, if (is.null(q$Fc)) "2" else "c")]] + numeric(nrow(areas))
    found <- linearise(method, q, alpha, psi, areas$auxiliary_mean, beta)
    estimate <- ifelse(found$value < 1e-12, 0, pmin(found$value, 1))
    columns <- c(list(estimate = estimate, se_design = sqrt(quadratic_form(found$gradient, covariance)), slope = beta),
                 found[c(if (!is.null(q$F1)) "alpha", if (grepl("composite", method)) "psi")])
    lapply(Filter(length, columns), function(column) ifelse(is.na(estimate), NA, column))
  }
}
