# Writes the R, SPSS, Stata and SAS files of this folder. Run it here with haven, bit64, hms, tibble and lme4 installed.
library(haven)
set.seed(1)
d <- expand.grid(person = 1:4, period = 1:3, cluster = 1:6, KEEP.OUT.ATTRS = FALSE)
d$trt <- as.numeric(d$period > 1 + d$cluster %% 2)
d$age <- sample(20:80, nrow(d), TRUE)
d$y <- round(d$trt + d$age / 50 + rnorm(nrow(d)), 2)
write.csv(d, "clean.csv", row.names = FALSE)
write.table(transform(d, note = c('said "no, thanks"', NA)), "write_table.txt")

# One content in each program's terms. The outcomes lack rows 5 and 30.
lacking <- function(a, b) replace(d$y, c(5, 30), c(a, b))
coded <- transform(d,
  reversed = labelled(1 - trt, c("Intervention group" = 0, "Usual care" = 1)),
  refused = labelled(lacking(-9, 99), c("Refused" = -9, "Don't know" = 99)),
  day = as.Date("2024-01-01") + 31 * (period - 1),
  stay = hms::hms(hours = age)
)
spss <- transform(coded, declared = labelled_spss(lacking(-99, 998), c(Gone = -99), -99, c(900, Inf)))
tagged <- function(a, b) transform(coded, declared = labelled(lacking(tagged_na(a), tagged_na(b)), c(Gone = tagged_na(a))))
write_sav(spss, "coded.sav")
saveRDS(tibble::as_tibble(spss), "coded.rds")
saveRDS(tagged("a", "z"), "tagged.rds")
write_dta(transform(tagged("a", "z"), stay = as.numeric(stay)), "coded.dta")
sas <- zap_labels(coded)
sas$declared <- lacking(tagged_na("A"), tagged_na("Z"))
attr(sas$reversed, "format.sas") <- "ARMS"
attr(sas$refused, "format.sas") <- "ANSWERS"
write_xpt(sas, "coded.xpt")
write_sas(sas, "coded.sas7bdat")

# Classes of columns. The attributes are those that each package sets.
k <- d
k$scaled <- scale(d$age)
k$as_is <- I(d$age)
k$big <- bit64::as.integer64("9007199254740992") + d$cluster
k$big_missing <- bit64::as.integer64(replace(-d$age, 5, NA))
k$weeks <- as.difftime(d$age, units = "weeks")
k$berlin <- as.POSIXct(sprintf("2024-%02d-01", d$period), tz = "Europe/Berlin")
k$no_zone <- structure(as.numeric(k$berlin), class = c("POSIXct", "POSIXt"))
k$parts <- strptime(sprintf("2024-%02d-01", d$period), "%Y-%m-%d", tz = "UTC")
k$season <- ordered(c("thaw", "heat", "frost")[d$period], c("thaw", "heat", "frost"))
k$numerals <- as.character(d$cluster)
k$town <- iconv(paste("Z\u00fcrich", d$cluster), "UTF-8", "latin1")
k$hmisc <- structure(1 - d$trt, value.labels = c(Control = "1", Intervention = "0"), label = "Arm", class = "labelled")
k$sjlabelled <- structure(factor(1 - d$trt), labels = c(Intervention = 0, Control = 1))
k$stata <- 1 - d$trt
k$matrix <- poly(d$age, 2)
k$list <- I(lapply(d$person, seq_len))
k$frame <- d[c("age", "y")]
k$raw <- as.raw(d$person)
k$complex <- d$y + 1i
attr(k, "val.labels") <- ifelse(names(k) == "stata", "arms", "")
attr(k, "label.table") <- list(arms = c(Intervention = 0L, Control = 1L))
attr(k, ".internal.selfref") <- new("externalptr")
class(k) <- c("data.table", "data.frame")
saveRDS(k, "classes.rds")

workspace <- list2env(list(
  trial = d, sites = data.frame(cluster = 1:6), bytes = as.raw(1:3), sum = sum, base = .BaseNamespaceEnv,
  attached = as.environment("package:stats"), weak = rlang::new_weakref(globalenv()),
  compiled = compiler::cmpfun(function(x, ...) { f <- function(a = 1) a + x; for (i in 1:2) x <- f(x); x }),
  long = reformulate(paste0("x", 1:1500), env = globalenv()), linear = lm(y ~ trt, d)
))
workspace$self <- list2env(list(a = 1), parent = emptyenv())
workspace$self$self <- workspace$self
save(list = ls(workspace), envir = workspace, file = "ascii.RData", ascii = TRUE, compress = "xz", version = 2)
workspace$mixed <- lme4::lmer(y ~ trt + (1 | cluster), d)
save(list = ls(workspace), envir = workspace, file = "workspace.RData", compress = "xz")

times <- data.frame(id = 1:3, start = as.Date("2021-01-04"), visit = as.Date("2021-01-04") + 7 * 1:3)
times$weeks <- as.difftime(rep(2, 3), units = "weeks")
times$hours <- as.difftime(rep(336, 3), units = "hours")
times$month <- structure(2020 + 11:13 / 12, class = "yearmon")
times$quarter <- structure(c(2020.75, 2021, NA), class = "yearqtr")
saveRDS(times, "times.rds")
