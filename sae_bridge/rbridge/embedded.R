# Runs one check inside the R that cross_check() starts, and leaves the comparison in <folder>/answer.

# Each check reads its scripts afresh, and they are vectorised: compiling them costs more than it saves.
compiler::enableJIT(0)

write_answer <- function(table, name) {
  cells <- lapply(table, function(values) {
    if (is.numeric(values)) return(sprintf("%.17g", values))
    values <- enc2utf8(as.character(values))
    for (character in c("%", ",", "\"", "\n", "\r")) {
      values <- gsub(character, sprintf("%%%02X", utf8ToInt(character)), values, fixed = TRUE)
    }
    values
  })
  lines <- c(paste(names(table), collapse = ","), do.call(paste, c(unname(cells), sep = ",")))
  writeLines(lines, file.path("answer", paste0(name, ".csv")), useBytes = TRUE)
}

run_check <- function(folder, script) {
  setwd(folder)
  dir.create("answer")
  rm(list = ls(globalenv()), envir = globalenv())
  # What one check sets or attaches must not reach the next.
  before <- options(sae_bridge.embedded = TRUE, survey.lonely.psu = "fail", OutDec = ".", warn = 0,
                    contrasts = c(unordered = "contr.treatment", ordered = "contr.poly"))
  attached <- search()
  on.exit({
    options(before)
    for (name in setdiff(search(), attached)) detach(name, character.only = TRUE, force = TRUE)
  })
  events <- data.frame(kind = "version", text = R.version.string)
  record <- function(kind, text) events <<- rbind(events, data.frame(kind = rep(kind, length(text)), text))
  tryCatch(
    withCallingHandlers(source(script), warning = function(w) {
      record("warning", conditionMessage(w))
      invokeRestart("muffleWarning")
    }),
    missing_package = function(e) record("missing", e$packages),
    error = function(e) record("error", conditionMessage(e))
  )
  bridge <- globalenv()$bridge
  if (!is.null(bridge$python)) {
    record("note", bridge$sentences())
    comparison <- bridge$comparison()
    record("skipped", bridge$skipped(comparison))
    if (NROW(comparison)) write_answer(comparison, "comparison")
  }
  record("rscript", file.path(R.home("bin"), "Rscript"))
  write_answer(unique(events), "events")
}
