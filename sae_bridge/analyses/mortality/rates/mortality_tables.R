# From the input rows to every method's results for one indicator.
include("mortality_errors.R")

read_settings <- function() {
  settings <- as.list(option)
  settings["period"] <- c(option$period, Inf)[1]
  settings
}

# Regions as numbers. With none given the whole sample is one; an area whose region is unknown is its own.
read_areas <- function() {
  areas <- input$areas
  given <- if (is.null(areas$region)) rep("", nrow(areas)) else as.character(areas$region)
  areas$region <- numbered(given, ifelse(is.na(given), seq_along(given), 0))
  areas
}

read_children <- function(areas) {
  children <- input$children
  children$area <- match(as.character(children$area), areas$area)
  children
}

# Returns the direct quantities, and a function from a method and its weights to its columns by area.
estimate_indicator <- function(children, design, areas, indicator, settings) {
  risk <- risk_of(children, indicator, settings$risk, settings$period, settings$before, settings$period_end)
  sample <- prepare_sample(children, design, risk, settings)
  direct <- direct_quantities(sample, areas)
  by_design <- design_based(sample, direct, areas, settings)
  list(direct = direct, sample = sample, columns = function(method, alpha, psi) {
    smoothed <- method == "smoothed"
    columns <- if (smoothed) list() else by_design(method, alpha, psi)
    rates <- if (smoothed) c(if (!all(direct$newer)) "F1", "F2") else grep("^F", quantities_of(method), value = TRUE)
    for (count in c("n", "deaths")) columns[[count]] <- Reduce(`+`, lapply(rates, function(name) direct[[name]][[count]]))
    columns
  })
}
