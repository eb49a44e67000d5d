# Runs every check of an exported folder, and exits with 1 unless R agrees in all of them.
here <- dirname(sub("^--file=", "", c(grep("^--file=", commandArgs(), value = TRUE), ".")[1]))
setwd(if (length(commandArgs(TRUE))) commandArgs(TRUE)[1] else gsub("~+~", " ", here, fixed = TRUE))
if (!file.exists("scripts.txt")) stop("Give this script a folder that export_to_r() wrote.", call. = FALSE)

status <- vapply(readLines("scripts.txt"), function(script) {
  cat("\n==", script, "\n")
  system2(file.path(R.home("bin"), "Rscript"), shQuote(script))
}, 0)
if (length(status) > 1) cat(sprintf("\nR agrees in %d of %d checks.\n", sum(status == 0), length(status)))
if (!interactive() && any(status != 0)) quit(status = 1)
