# Writes small simulated files with the kinds of column and object that only R makes.
# Run it in this folder: Rscript make_files.R
suppressMessages({
  library(bit64); library(data.table); library(haven); library(survival); library(zoo)
})
days <- c("2020-01-10", "2020-07-08", NA)
d <- data.frame(id = 3:1)
d$london <- as.POSIXct(days, tz = "Europe/London")
d$auckland <- as.POSIXct(days, tz = "Pacific/Auckland")
d$evening <- as.POSIXct(paste(days, "23:30"), format = "%F %R", tz = "America/Los_Angeles")
for (zone in c("Europe/London", "Pacific/Auckland", "America/Los_Angeles")) {
  Sys.setenv(TZ = zone)
  d[[paste0("unnamed_", tolower(basename(zone)))]] <- as.POSIXct(days)
}
d$unnamed_any_time <- as.POSIXct(c("2020-01-10 09:10", "2020-07-08 14:20", NA))
d$calendar <- as.POSIXlt(days, tz = "Asia/Tokyo")
d$idate <- as.IDate(days)
d$far <- as.Date(c("2020-01-10", "9999-12-31", NA))
for (unit in c("secs", "mins", "hours", "days", "weeks")) {
  d[[unit]] <- as.difftime(c(0, 14, NA), units = "days")
  units(d[[unit]]) <- unit
}
d$hms <- hms::hms(days = c(0, 14, NA))
d$duration <- lubridate::ddays(c(0, 14, NA))
d$yearmon <- as.yearmon(as.Date(days))
d$stata_month <- structure(c(720, 726, NA), format.stata = "%tm")
d$big <- as.integer64(c("9007199254740993", "-5", NA))
d$as_text <- as.character(c(100000L, 2L, NA))
d$sorted <- sort(c(2.5, 1.5, 3.5))
d$with_na_level <- addNA(factor(c("b", "a", NA), c("b", "a")))
d$latin <- iconv(c("Z\u00fcrich", "Gen\u00e8ve", NA), "UTF-8", "latin1")
d$spss <- labelled_spss(c(1, 2, 9), c(Low = 1, High = 2, Refused = 9), na_values = 9, label = "Grade")
d$surv <- Surv(c(5, 7, 9), c(1, 0, 1))
d$nested <- data.frame(a = 1:3, b = c("x", "y", "z"))
d$listed <- list(1, 1:2, NULL)
d$bytes <- as.raw(1:3)
d$complex <- complex(real = 1:3, imaginary = 1)
d$period <- lubridate::days(1:3)
d$measured <- units::set_units(1:3, "week")
d$homemade <- structure(1:3, class = "fortnights")
saveRDS(d, "r_columns.rds")

set.seed(1)
visits <- data.table(id = 1:20, x = round(rnorm(20), 2), y = rep(0:1, 10))
people <- tibble::tibble(id = 1:20, sex = rep(c("f", "m"), 10))
Account <- setRefClass("Account", fields = list(balance = "numeric"))
setClass("Box", representation(content = "list"))
others <- list(
  cox = coxph(Surv(id, y) ~ x, visits), logistic = glm(y ~ x, binomial, visits),
  compiled = compiler::cmpfun(function(a, ...) { for (i in a) print(i); function() a }),
  package = as.environment("package:stats"), bytes = as.raw(1:5), box = new("Box", content = list(1)),
  weak = rlang::new_weakref(new.env()), in_base = eval(quote(function(a) a), .BaseNamespaceEnv)
)
workspace <- list2env(c(others, setNames(as.list(1:1200), paste0("n", 1:1200)), list(visits = visits, people = people)))
suppressWarnings(save(
  list = c(names(others), paste0("n", 1:1200), "visits", "people"), envir = workspace,
  file = "r_workspace.RData", compress = "xz"
))
save(visits, people, file = "r_text.RData", ascii = TRUE)
with(workspace, save(logistic, visits, file = "r_text_with_model.RData", ascii = TRUE, compress = "xz"))
saveRDS(list(people = people, visits = visits), "r_list.rds", version = 2)
