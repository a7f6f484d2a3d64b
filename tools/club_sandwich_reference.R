# Writes tests/fixtures/club_sandwich.csv: CR2 errors and Satterthwaite's degrees of freedom.
# Run it from the project's root. It needs the clubSandwich package.
library(clubSandwich)
rows <- read.csv("tests/fixtures/clusters.csv")
fits <- list(
  gaussian = lm(y ~ x1 + x2 + treated, rows),
  effects = lm(y ~ x1 + x2 + factor(site), rows),
  binomial = glm(b ~ x1 + x2 + treated, binomial, rows),
  poisson = glm(k ~ x1 + x2 + treated, poisson, rows)
)
tables <- lapply(names(fits), function(name) {
  found <- coef_test(fits[[name]], vcov = "CR2", cluster = rows$site)
  found <- found[rownames(found) %in% c("x1", "x2", "treated"), ]
  data.frame(model = name, term = rownames(found), coef = found$beta, se = found$SE, df = found$df)
})
# Designs in which other columns take much of the clusters' leverage.
paired <- transform(subset(rows, site < 10), pair = site %/% 2, arm = site %% 2)
few <- transform(subset(rows, site < 8), u = sin(site), v = cos(3 * site), arm = site %% 2)
designs <- list(
  paired = lm(y ~ arm + x1 + factor(pair), paired),
  few = lm(y ~ arm + u + v + x1, few)
)
clusters <- list(paired = paired$site, few = few$site)
tables <- c(tables, lapply(names(designs), function(name) {
  found <- coef_test(designs[[name]], vcov = "CR2", cluster = clusters[[name]])
  found <- found[rownames(found) %in% c("arm", "u", "v", "x1"), ]
  data.frame(model = name, term = rownames(found), coef = found$beta, se = found$SE, df = found$df)
}))
write.csv(do.call(rbind, tables), "tests/fixtures/club_sandwich.csv", row.names = FALSE)
