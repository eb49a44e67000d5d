# Child mortality by area: every indicator and method of one result, and the rates of the whole sample.
here <- dirname(sub("^--file=", "", c(grep("^--file=", commandArgs(), value = TRUE), ".")[1]))
source(file.path(gsub("~+~", " ", here, fixed = TRUE), "bridge.R"))
need("survey", "survival")
include("mortality_tables.R")

settings <- read_settings()
areas <- read_areas()
children <- read_children(areas)
design <- design_of(children, option$revisited)

ours <- from_script("survey")
include("mortality_packages.R")

in_order <- function(column, place) {
  list(value = column$value[place], source = lapply(column$source, function(part) rep_len(part, length(column$value))[place]))
}

# A weight that Python chose is taken as given.
weight_of <- function(name, labels) {
  if (!identical(settings[[name]], "auto")) return(settings[[name]])
  chosen <- input$weights[[name]][match(labels, input$weights$label)]
  replace(chosen, is.na(chosen), 0.5)
}

report_areas <- function(found, indicator, method) {
  labels <- paste(areas$area, indicator$name, method, sep = " | ")
  columns <- lapply(found$columns(method, weight_of("alpha", labels), weight_of("psi", labels)),
                    function(value) list(value = value, source = ours))
  by_package <- function(name) direct_columns(found$sample, found$direct[[name]])
  theirs <- switch(method, direct = by_package("F2"), "s1-direct" = by_package("Fc"), smoothed = by_package("F2")["se_design"],
                   synthetic = lapply(by_package("R2"), in_order, areas$region))
  columns[names(theirs)] <- theirs
  # Each method's rows repeat the direct rate and the counts, and each counts once.
  first <- method == option$methods[1]
  columns$direct <- if (first && !"direct" %in% option$methods) by_package("F2")$estimate
                    else list(value = found$direct$F2$value, source = echoed)
  counts <- paste(indicator$name, toString(columns$n$value))
  repeated <- c("alpha", "psi", if (counts %in% counted) c("n", "deaths"),
                if (method == "smoothed" && "direct" %in% option$methods) "se_design")
  counted <<- c(counted, counts)
  for (name in setdiff(option$columns, if (method == "smoothed") "estimate")) {
    column <- if (is.null(columns[[name]])) list(value = rep(NA, length(labels)), source = ours) else columns[[name]]
    scale <- switch(name, alpha = , psi = 1, slope = abs(column$value) + 1 / sd(children$auxiliary, na.rm = TRUE), abs(column$value))
    report(name, column$value, if (name %in% repeated) echoed else column$source, labels, scale)
  }
}
counted <- character()

report_overall <- function(found, indicator) {
  wholes <- mget(c(if (!all(found$direct$newer)) "W1", "W2"), found$direct)
  for (t in seq_along(wholes)) {
    say <- function(column, value, source) report(paste("overall", column), value, source, paste(indicator$name, "|", t))
    direct <- direct_columns(found$sample, wholes[[t]])
    for (column in names(direct)) say(column, direct[[column]]$value, direct[[column]]$source)
    for (column in c("n", "deaths")) say(column, wholes[[t]][[column]], ours)
  }
}

report_regions <- function(found, indicator) {
  named <- unique(na.omit(as.character(input$areas$region)))
  direct <- lapply(direct_columns(found$sample, found$direct$R2), in_order, areas$region[match(named, input$areas$region)])
  for (column in names(direct)) {
    report(paste("region", column), direct[[column]]$value, direct[[column]]$source, paste(named, indicator$name, sep = " | "))
  }
}

report_gap <- function(found, indicator) {
  children$in_group <- children$in_reference
  own <- found$direct$W2
  other <- estimate_indicator(children, design, areas, indicator, settings)$direct$W2
  errors <- own$errors - other$errors
  variance <- if (jackknife) sum(errors^2) else taylor_covariance(design, errors, errors, is.null(children$population))
  report("gap", own$value - other$value, ours, indicator$name, 1)
  report("gap se_design", sqrt(variance) + 0 * (own$value + other$value), ours, indicator$name)
}

for (indicator in split(input$indicators, seq_len(nrow(input$indicators)))) {
  found <- estimate_indicator(children, design, areas, indicator, settings)
  # The one-occasion methods see nothing of the older survey, not even its links to the newer.
  newer <- children[children$survey == max(children$survey), ]
  alone <- if (nrow(newer) == nrow(children)) found else estimate_indicator(newer, design_of(newer, FALSE), areas, indicator, settings)
  for (method in option$methods) {
    report_areas(if (method %in% c("direct", "synthetic", "composite")) alone else found, indicator, method)
  }
  report_overall(found, indicator)
  if (!is.null(option$regions_of)) report_regions(if (option$regions_of == "newer") alone else found, indicator)
  if (!is.null(children$in_reference)) report_gap(found, indicator)
}
finish()
