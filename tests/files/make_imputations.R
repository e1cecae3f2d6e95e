# Imputes a small simulated table with mice, and saves it in each of the ways that R users do.
# Run it in this folder: Rscript make_imputations.R
suppressMessages(library(mice))
set.seed(1)
n <- 60
d <- data.frame(x = round(rnorm(n), 2), group = factor(sample(c("low", "mid", "high"), n, TRUE)))
d$a <- rbinom(n, 1, plogis(d$x))
d$y <- round(d$x + d$a + (d$group == "high") + rnorm(n), 2)
d$x[sample(n, 15)] <- NA
d$group[sample(n, 10)] <- NA
imputed <- mice(d, m = 5, maxit = 2, printFlag = FALSE)
saveRDS(imputed, "r_mids.rds")
saveRDS(complete(imputed, "all"), "r_mild.rds")
saveRDS(complete(imputed, "all", include = TRUE), "r_mild_with_original.rds")
saveRDS(lapply(1:5, function(m) complete(imputed, m)), "r_plain_copies.rds")
save(imputed, file = "r_mids.RData")
write.csv(complete(imputed, "long", include = TRUE), "r_mids_long.csv", row.names = FALSE)
pooled <- summary(pool(with(imputed, lm(y ~ a + x + group))))
write.csv(pooled[c("term", "estimate", "std.error")], "r_mids_pooled.csv", row.names = FALSE)
