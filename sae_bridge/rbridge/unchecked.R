# For a result that no R package has. It only says so.
here <- dirname(sub("^--file=", "", c(grep("^--file=", commandArgs(), value = TRUE), ".")[1]))
source(file.path(gsub("~+~", " ", here, fixed = TRUE), "bridge.R"))
finish()
