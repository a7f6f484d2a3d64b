# Fit mgcv::gam by REML to each job, and write its predictions for the rows that are marked.
# Usage: Rscript mgcv.R FOLDER. jobs.csv has a file, a formula and a family for each.
suppressMessages(library(mgcv))
setwd(commandArgs(TRUE)[1])
jobs <- read.csv("jobs.csv")
for (k in seq_len(nrow(jobs))) {
  d <- read.csv(jobs$file[k], stringsAsFactors = TRUE)
  train <- d[d$train == 1, ]
  seconds <- system.time({
    fit <- gam(as.formula(jobs$formula[k]), eval(parse(text = jobs$family[k])), train,
               weights = trials, method = "REML")
    summary(fit)
  })[["elapsed"]]
  mean <- as.vector(predict(fit, d[d$test == 1, ], type = "response"))
  write.csv(data.frame(mean, seconds), paste0("out_", jobs$file[k]), row.names = FALSE)
}
