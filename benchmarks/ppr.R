# Fit stats::ppr to each data set in a binary file. Print its seconds, then its direction.
# Arguments: file, number of data sets, rows, columns, repeats for the timing, terms.
arguments <- commandArgs(trailingOnly = TRUE)
sizes <- as.integer(arguments[-1])
source <- file(arguments[1], "rb")
for (k in seq_len(sizes[1])) {
  y <- readBin(source, "double", sizes[2])
  x <- matrix(readBin(source, "double", sizes[2] * sizes[3]), sizes[2])
  start <- Sys.time()
  for (i in seq_len(sizes[4])) fit <- ppr(x, y, nterms = sizes[5])
  cat(as.numeric(Sys.time() - start, units = "secs") / sizes[4], fit$alpha, "\n")
}
close(source)
