# Runs every check of an exported folder, and exits with 1 unless R agrees.
# The folder holds the input's records, with nothing withheld. See README.txt before you share it.
here <- dirname(sub("^--file=", "", c(grep("^--file=", commandArgs(), value = TRUE), ".")[1]))
here <- gsub("~+~", " ", here, fixed = TRUE)
source(file.path(here, "verdict.R"))
setwd(c(commandArgs(TRUE), here)[1])
if (!file.exists("scripts.txt")) stop("Give this script a folder that export_to_r() wrote.", call. = FALSE)

scripts <- readLines("scripts.txt")
comparisons <- tempfile(rep("comparison", length(scripts)))
status <- mapply(function(script, comparison) {
  cat("\n==", script, "\n")
  Sys.setenv(SAE_BRIDGE_COMPARISON = comparison)
  on.exit(Sys.unsetenv("SAE_BRIDGE_COMPARISON"))
  system2(file.path(R.home("bin"), "Rscript"), shQuote(script))
}, scripts, comparisons)
if (length(status) > 1) {
  cat(sprintf("\n== All %d checks\n", length(status)))
  if (!all(file.exists(comparisons))) stop("R could not finish them all.", call. = FALSE)
  parts <- lapply(comparisons, readRDS)
  rows <- do.call(rbind, lapply(parts, `[[`, "rows"))
  writeLines(verdict(rows, unlist(lapply(parts, `[[`, "skipped"))))
  status <- !(NROW(rows) && all(rows$agrees))
}
if (!interactive() && any(status != 0)) quit(status = 1)
