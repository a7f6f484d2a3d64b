# Fit mgcv::gam by REML to each job, and write its predictions for the rows that are marked.
# Usage: Rscript mgcv.R FOLDER. jobs.csv has a file, a formula and a family for each. If a job has
# a file of contrasts, their averages over the fitted rows are written too, with standard errors.
suppressMessages(library(mgcv))
setwd(commandArgs(TRUE)[1])
jobs <- read.csv("jobs.csv")

average <- function(fit, rows, name, value) {
  rows[[name]][] <- if (is.factor(rows[[name]])) value else as.numeric(value)
  x <- predict(fit, rows, type = "lpmatrix")
  eta <- as.vector(x %*% coef(fit))
  c(mean(fit$family$linkinv(eta)), colMeans(x * fit$family$mu.eta(eta)))
}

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
  if (file.exists(asked <- paste0("contrasts_", jobs$file[k]))) {
    found <- apply(read.csv(asked, colClasses = "character"), 1, function(one) {
      change <- average(fit, train, one[1], one[2]) - average(fit, train, one[1], one[3])
      c(estimate = change[[1]], error = sqrt(drop(change[-1] %*% fit$Vp %*% change[-1])))
    })
    write.csv(t(found), paste0("out_", asked), row.names = FALSE)
  }
}
