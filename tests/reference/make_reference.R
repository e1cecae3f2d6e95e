# Writes the stored R results that the tests compare with, and small files in formats that only R
# writes here. Run it in this folder: Rscript make_reference.R
suppressMessages({
  library(splines); library(Hmisc); library(mgcv); library(Amelia); library(mice)
  library(haven)
})
set.seed(1)
n <- 300
x <- round(rgamma(n, 3), 3)
z <- round(rnorm(n), 3)
y <- round(sin(1.5 * x) + 0.4 * z^2 + rnorm(n, sd = 0.5), 3)
b <- rbinom(n, 1, plogis(1.5 * sin(1.5 * x)))
w <- round(0.5 * z + 0.3 * x + rnorm(n), 3)
simulated <- data.frame(x, z, y, b, w,
  z_gaps = ifelse(runif(n) < plogis(x - 4), NA, z), w_gaps = ifelse(runif(n) < 0.3, NA, w))
write.csv(simulated, "simulated.csv", row.names = FALSE, na = "")

values <- list()
keep <- function(name, value) values[[name]] <<- data.frame(name, value = as.vector(value))
points <- c(-1, 0.5, 2, 3.3, 6, 15)
keep("points", points)
keep("ns_df4", predict(ns(x, 4), points))
keep("ns_knots", predict(ns(x, knots = c(2, 4)), points))
for (k in c(3, 5)) {
  knots <- rcspline.eval(x, nk = k, knots.only = TRUE)
  keep(paste0("rcs_", k), rcspline.eval(points, knots, inclx = TRUE))
}
keep("rcs_knots_small", rcspline.eval(x[1:60], nk = 4, knots.only = TRUE))
tied_knots <- rcspline.eval(c(rep(0, 60), 1:40), nk = 5, knots.only = TRUE)
keep("rcs_knots_tied", tied_knots)
keep("rcs_tied", rcspline.eval(points, tied_knots, inclx = TRUE))
grid <- data.frame(x = c(0.5, 1, 2, 3.3, 6), z = c(-1, 0, 0.5, 1, 2))
keep("smooth_normal", predict(gam(y ~ s(x, bs = "cr") + s(z, bs = "cr", k = 6)), grid))
keep("smooth_binary", predict(gam(b ~ s(x, bs = "cr"), binomial), grid, type = "response"))
keep("aic_terms", c("x", "z", "w", "I(z^2)", "b") %in% labels(terms(step(lm(y ~ x + z + w + I(z^2) + b), trace = 0))) + 0)

gaps <- simulated[c("x", "z_gaps", "w_gaps")]
theta <- amelia(gaps, m = 1, boot.type = "none", tolerance = 1e-10, p2s = 0)
# Amelia sorts its columns and standardises them.
order <- order(order(colSums(is.na(gaps))))
scales <- sapply(gaps, sd, na.rm = TRUE)
keep("em_mean", theta$mu[order, 1] * scales + colMeans(gaps, na.rm = TRUE))
keep("em_covariance", theta$covMatrices[order, order, 1] * outer(scales, scales))
for (method in c("norm", "pmm")) {
  imputed <- mice(gaps, m = 400, method = method, maxit = 10, printFlag = FALSE)
  pooled <- summary(pool(with(imputed, lm(w_gaps ~ x + z_gaps))))
  keep(paste0("mice_", method), c(pooled$estimate, pooled$std.error))
}
few <- mice(gaps[1:40, ], m = 5, printFlag = FALSE)
write.csv(complete(few, "long", include = TRUE), "mice_long.csv")
pooled <- pool(with(few, lm(w_gaps ~ x + z_gaps)))
for (column in c("estimate", "df", "fmi")) keep(paste0("pooled_", column), pooled$pooled[[column]])
keep("pooled_se", summary(pooled)$std.error)
keep("pooled_p_value", summary(pooled)$p.value)
write.csv(format(do.call(rbind, values), digits = 15, trim = TRUE), "r_values.csv", row.names = FALSE, quote = FALSE)

# One small cohort in each of R's and SAS's formats.
cohort <- data.frame(id = rep(1:60, each = 2), visit = rep(0:1, 60), level = round(rnorm(120, 10), 2))
cohort$site <- factor(rep(sample(c("east", "north", "south"), 60, TRUE), each = 2))
cohort$treated <- rbinom(120, 1, 0.5)
cohort$died <- ifelse(cohort$visit == 1, rbinom(120, 1, 0.4), 0L)
cohort$seen <- as.Date("2020-01-15") + 200 * cohort$visit + cohort$id
cohort$level[c(3, 10, 50)] <- NA
cohort$treated[8] <- NA
write.csv(cohort, "cohort.csv")
write.csv2(cohort, "cohort_semicolon.csv")
write.table(cohort, "cohort_spaces.txt")
saveRDS(cohort, "cohort.rds")
save(cohort, file = "cohort.rda")
labelled_cohort <- tibble::as_tibble(cohort)
labelled_cohort$site <- labelled(as.numeric(cohort$site), c(east = 1, north = 2, south = 3))
labelled_cohort$treated <- labelled(as.numeric(cohort$treated), c(No = 0, Yes = 1))
labelled_cohort$level[3] <- tagged_na("a")
saveRDS(labelled_cohort, "cohort_labelled.rds")
write_dta(labelled_cohort, "cohort_labelled.dta")
write_sas(transform(cohort, site = as.character(site)), "cohort.sas7bdat")
