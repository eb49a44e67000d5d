# What every check shares: it reads the inputs, collects R's values, and compares them with Python's.
#
#   Rscript <check>.R [folder]
#
# The folder is one that export_to_r() wrote; by default, the one that the script is in.
# A script finds the tables in `input` and the options in `option`. Both are data: nothing is evaluated.

bridge <- new.env()
bridge$scripts <- normalizePath(gsub("~+~", " ", here, fixed = TRUE))
bridge$folder <- c(commandArgs(TRUE), bridge$scripts)[1]

include <- function(script) source(file.path(bridge$scripts, script))
include("verdict.R")

installed <- function(package) suppressMessages(requireNamespace(package, quietly = TRUE))

# Attach packages, or stop with the command that installs them.
need <- function(...) {
  absent <- Filter(Negate(installed), c(...))
  if (length(absent)) {
    remedy <- sprintf("Install what is missing with install.packages(%s)", deparse(absent))
    stop(errorCondition(remedy, packages = absent, class = "missing_package"))
  }
  for (package in c(...)) suppressPackageStartupMessages(library(package, character.only = TRUE, warn.conflicts = FALSE))
}

# ---- Reading: CSV without quotes, in which some characters of text are percent-encoded

# "%" comes last, so that nothing is decoded twice.
bridge$escaped <- c(",", ";", "\"", "\t", "\n", "\r", "=", "+", "-", "@", "%")

bridge$typed <- function(cells, type) {
  if (type == "logical") return(as.logical(cells))
  if (type == "numeric") return(as.numeric(replace(cells, cells == "NA", NA)))
  cells[cells == "%NA"] <- NA
  coded <- grep("%", cells, fixed = TRUE)
  for (character in if (length(coded)) bridge$escaped) {
    cells[coded] <- gsub(sprintf("%%%02X", utf8ToInt(character)), character, cells[coded], fixed = TRUE)
  }
  cells
}

bridge$cells <- function(name, width) {
  path <- file.path(bridge$folder, "data", paste0(name, ".csv"))
  if (!file.exists(path)) {
    stop("There is no ", path, ". Give this script a folder that export_to_r() wrote.", call. = FALSE)
  }
  scan(path, rep(list(""), width), sep = ",", quote = "", skip = 1, na.strings = character(), fill = TRUE,
       blank.lines.skip = FALSE, encoding = "UTF-8", quiet = TRUE)
}

bridge$read <- function() {
  columns <- setNames(bridge$cells("columns", 3), c("table", "name", "type"))
  levels <- setNames(bridge$cells("levels", 3), c("table", "position", "level"))
  for (name in unique(columns$table)) {
    types <- columns$type[columns$table == name]
    values <- Map(bridge$typed, bridge$cells(name, length(types)), types)
    for (j in which(types == "factor")) {
      in_order <- levels$level[levels$table == name & levels$position == j]
      values[[j]] <- factor(values[[j]], bridge$typed(in_order, "character"))
    }
    input[[name]] <- list2DF(setNames(values, bridge$typed(columns$name[columns$table == name], "character")))
  }
  given <- setNames(bridge$cells("options", 3), c("name", "type", "value"))
  for (name in unique(given$name)) {
    option[[name]] <- bridge$typed(given$value[given$name == name], given$type[given$name == name][1])
  }
  # Python's values are kept from the script, which must reach its own.
  kept <- c("python", "unchecked", "headlines")
  list2env(mget(kept, input), bridge)
  rm(list = kept, envir = input)
}

# ---- Where a value comes from

bridge$versions <- function(packages) {
  paste(packages, vapply(packages, function(p) packageDescription(p, fields = "Version"), ""), collapse = ", ")
}

# An independent package did the work: from_package("survey", "svyby").
from_package <- function(packages, functions) {
  list(text = sprintf("%s (%s)", bridge$versions(packages), paste(functions, collapse = ", ")), own = FALSE)
}

# A script of ours did, perhaps with the help of packages: from_script("survey").
from_script <- function(...) {
  list(text = paste("our script on", bridge$versions(if (...length()) c(...) else "base")), own = TRUE)
}

# An input that R only hands back, or a value that is reported elsewhere too. That it agrees proves nothing,
# so it has a row in the comparison only if it does not.
echoed <- list(text = "an input, or a repeat of another value", own = TRUE)

# One source for each value.
either <- function(condition, a, b) Map(function(x, y) ifelse(condition, x, y), a, b)

# ---- Answering

# For each quantity, its columns. They are plain lists, as rbind() of data frames would take most of the time.
bridge$values <- list()
bridge$remarks <- data.frame(kind = character(), quantity = character(), where = character(),
                             whole = logical(), text = character())

# R's value of a quantity. Names are matched to Python's labels; without names, positions are.
# The tolerance is relative to `scale`.
report <- function(quantity, values, reference, labels = names(values), scale = abs(values)) {
  if (!length(values)) return(invisible())
  new <- list(where = if (is.null(labels)) "" else as.character(labels), named = !is.null(labels),
              r = as.numeric(values), scale = as.numeric(scale), reference = reference$text, own = reference$own)
  new <- lapply(new, rep_len, max(lengths(new)))
  earlier <- bridge$values[[quantity]]
  bridge$values[[quantity]] <- if (is.null(earlier)) new else Map(c, earlier, new)
}

bridge$remark <- function(kind, quantity, text, labels) {
  if (!is.null(labels) && !length(labels)) return(invisible())
  for (one in quantity) {
    where <- if (is.null(labels)) "" else as.character(labels)
    bridge$remarks <- rbind(bridge$remarks,
                            data.frame(kind, quantity = one, where, whole = is.null(labels), text))
  }
}

# Quantities, or some of their labels, that R cannot give. They are listed, and never count as agreement.
not_checked <- function(quantity, why, labels = NULL) bridge$remark("Not checked", quantity, why, labels)

# The same, where Python differs from the reference on purpose.
known_departure <- function(quantity, why, labels = NULL) {
  bridge$remark("Known departure", quantity, why, labels)
}

note <- function(text) {
  bridge$remark("Note", "", text, NULL)
  invisible()
}

# ---- Comparing

bridge$compare_one <- function(python) {
  quantity <- python$quantity[1]
  r <- bridge$values[[quantity]]
  if (is.null(r)) r <- list(where = character(), r = numeric(), scale = numeric(), reference = character(), own = logical())
  if (!all(r$named)) r$where <- c(python$where, paste("extra", seq_along(r$r)))[seq_along(r$r)]
  # A label that recurs is matched in order.
  key <- function(where) {
    sprintf("%s %d", where, if (anyDuplicated(where)) ave(seq_along(where), match(where, where), FUN = seq_along) else 1L)
  }
  keys <- union(key(python$where), key(r$where))
  i <- match(keys, key(python$where))
  j <- match(keys, key(r$where))
  both <- list(quantity = rep(quantity, length(keys)), where = ifelse(is.na(i), r$where[j], python$where[i]),
               python = python$python[i], r = r$r[j])
  both$difference <- ifelse(both$python == both$r, 0, both$python - both$r)
  both$difference[is.na(both$difference)] <- Inf
  scale <- ifelse(is.finite(r$scale[j]), r$scale[j], 0)
  both$tolerance <- python$absolute[1] + python$relative[1] * scale
  both$agrees <- abs(both$difference) <= both$tolerance
  both$reference <- ifelse(is.na(j), "R gave no value", r$reference[j])
  both$independent <- !is.na(j) & !r$own[j]
  excused <- bridge$remarks[bridge$remarks$quantity == quantity, ]
  missing_on_both_sides <- !is.na(i) & !is.na(j) & is.na(both$python) & is.na(both$r)
  echo <- both$agrees & both$reference == echoed$text
  lapply(both, `[`, !any(excused$whole) & !both$where %in% excused$where & !missing_on_both_sides & !echo)
}

bridge$comparison <- function() {
  quantity <- bridge$python$quantity
  parts <- lapply(split(bridge$python, factor(quantity, unique(quantity))), bridge$compare_one)
  if (length(parts)) list2DF(do.call(Map, c(c, unname(parts))))
}

# The headline numbers that have no row in the comparison: "2 of the 36 estimates by area".
bridge$skipped <- function(comparison) {
  headlines <- bridge$headlines
  left <- headlines$count - vapply(headlines$quantity, function(name) sum(comparison$quantity == name), 0)
  some <- ifelse(left < headlines$count, sprintf("%s of the %s", with_commas(left), with_commas(headlines$count)), "the")
  paste(some, headlines$what)[left > 0]
}

bridge$sentences <- function() {
  remarks <- bridge$remarks[bridge$remarks$quantity %in% c("", bridge$python$quantity), ]
  reason <- paste(remarks$kind, remarks$text)
  said <- vapply(split(remarks, factor(reason, unique(reason))), function(same) {
    if (same$kind[1] == "Note") return(same$text[1])
    where <- unique(same$where[!same$whole])
    if (length(where) > 5) where <- c(where[1:5], sprintf("%d more", length(where) - 5))
    sprintf("%s: %s%s. %s", same$kind[1], toString(unique(same$quantity)),
            if (length(where)) paste(" of", toString(where)) else "", same$text[1])
  }, "")
  c(sprintf("Not checked: %s", bridge$unchecked$what), unname(said))
}

# The last line of every script. It prints the worst value of each quantity; Rscript exits with 1
# unless all agree. Under cross_check(), Python collects the comparison instead.
finish <- function() {
  if (isTRUE(getOption("sae_bridge.embedded"))) return(invisible())
  all_rows <- bridge$comparison()
  compared <- NROW(all_rows)
  if (compared) {
    by_excess <- all_rows[order(all_rows$agrees, -abs(all_rows$difference) / all_rows$tolerance), ]
    worst <- by_excess[match(unique(all_rows$quantity), by_excess$quantity), ]
    options(width = 200)
    print(worst[names(worst) != "independent"], row.names = FALSE, digits = 7, right = FALSE)
  }
  skipped <- bridge$skipped(all_rows)
  writeLines(c("", bridge$sentences(), verdict(all_rows, skipped)))
  # check.R adds up the comparisons of several scripts.
  if (nzchar(path <- Sys.getenv("SAE_BRIDGE_COMPARISON"))) saveRDS(list(rows = all_rows, skipped = skipped), path)
  if (!interactive() && !(compared && all(all_rows$agrees))) quit(status = 1)
  invisible(all_rows)
}

input <- new.env()
option <- new.env()
bridge$read()
