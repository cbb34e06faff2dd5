# Analyses the trials that make_data.py wrote to a folder, and writes expected.json and imputed.csv there.
# compare.py runs it. By hand, from this folder: Rscript expected.R [FOLDER]
suppressMessages({library(jsonlite); library(splines)})
source("refit_loop.R")
folder <- c(commandArgs(TRUE), ".")[1]
read_trial <- function(name) read.csv(file.path(folder, paste0(name, ".csv")))

incomplete <- read_trial("incomplete")
imputed <- mice::complete(mice::mice(incomplete, m = 4, seed = 1, printFlag = FALSE), "long")
write.csv(imputed[c(".imp", names(incomplete))], file.path(folder, "imputed.csv"), row.names = FALSE, quote = FALSE)

rows_of_counts <- function(d) {
  rows <- d[rep(seq_len(nrow(d)), d$people), ]
  rows$event <- as.numeric(sequence(d$people) <= rows$event)
  rows
}
on_cell_means <- function(fitter) {
  force(fitter)
  function(d) fitter(aggregate(cbind(y, trt, x1, x2) ~ cluster + period, d, mean))
}

# `text` and `...` are the formula and options of lcrt_std.fit. `fitter_for(formula, family)` is R's way to fit them.
case <- function(kind, fitter_for, text, ..., trial = "trial", every = 1) {
  options <- modifyList(list(family = "gaussian", scale = "difference"), list(...))
  message(trial, ": ", text)
  d <- read_trial(trial)
  if (trial == "trial") {
    options$subject <- "subject"
    d <- d[d$subject %% every == 0, ]
  }
  if (!is.null(options$trials)) d <- rows_of_counts(d)
  d$cell_size <- ave(d$trt, d$cluster, d$period, FUN = length)
  formula <- as.formula(sub("cell_size()", "cell_size", text, fixed = TRUE))
  fitter <- fitter_for(formula, options$family)
  if (identical(options$level, "cell")) fitter <- on_cell_means(fitter)
  analyse <- if (is.null(options$imputation)) jackknife else pooled_jackknife
  # A variance of zero and the like are no concern here: a fit that went wrong shows as a difference.
  found <- suppressMessages(suppressWarnings(analyse(d, formula, fitter, options)))
  result <- c(list(kind = kind, trial = trial, every = every, formula = text, options = options),
              found[c("estimate", "se", "df")])
  if (is.null(model <- found$model)) return(result)
  names(model$beta) <- sub("cell_size", "cell_size()", names(model$beta))
  c(result, list(coefficients = as.list(model$beta), random_variance = model$variance[2],
                 alpha = I(c(numeric(), model$alpha))))
}

# R's optimisers stop early by default, so they are asked for more digits.
# Least squares needs none, and with so small an epsilon glm no longer sees that a column is redundant.
tight_glm <- function(formula, family)
  by_glm(formula, family, control = if (family == "gaussian") list() else list(epsilon = 1e-14, maxit = 100))
tight_lmer <- function(reml) function(formula, family)
  by_lme4(formula, family, REML = reml, control = lme4::lmerControl("bobyqa", optCtrl = list(rhoend = 1e-9)))
tight_glmer <- function(formula, family)
  by_lme4(formula, family, control = lme4::glmerControl("bobyqa", tolPwrss = 1e-13, optCtrl = list(rhoend = 1e-8)))
tmb_with_time <- function(formula, family)
  by_tmb(as.formula(gsub("ar1(period", "ar1(0 + time", deparse1(formula), fixed = TRUE)), family)

independence <- function(text, ...) case("independence", tight_glm, text, ...)
linear <- function(text, reml = TRUE, ...) case("linear mixed", tight_lmer(reml), text, reml = reml, ...)
glmer <- function(text, ...) case("generalized mixed", tight_glmer, text, ...)
tmb <- function(text, family)
  case(if (family == "gaussian") "linear mixed" else "generalized mixed", tmb_with_time, text, family = family)
# On every third person, since geepack is slow with large clusters.
gee <- function(text, family, corstr)
  case("correlated GEE", function(formula, family) by_geepack(formula, family, corstr), text,
       family = family, corstr = corstr, every = 3)
pooled <- function(fitter_for, text, ...)
  case("pooled", fitter_for, text, imputation = ".imp", trial = "imputed", ...)

usual <- function(outcome, more = NULL) paste(c(paste(outcome, "~ 0 + factor(period) + trt + x1 + x2"), more), collapse = " + ")
by_period <- "y ~ 0 + factor(period) + factor(period):trt + x1 + x2"
nested <- "(1|cluster) + (1|cluster:period)"

models <- list(
  linear = independence(usual("y")),
  linear_by_period = independence(by_period, trial = "wedge"),
  linear_cell_size = independence(usual("y", "cell_size()"), trial = "wedge"),
  linear_interactions = independence("y ~ factor(period) + trt*(x1 + grade) + x2 + I(x2^2) + log(days)"),
  linear_own_weights = independence(usual("y"), weights = "days"),
  linear_periods_equal = independence(usual("y"), v_cate = "period"),
  linear_cell_means = independence(usual("y"), level = "cell", trial = "wedge"),
  linear_one_per_step = independence(by_period, trial = "one_per_step"),
  linear_crossover = independence(usual("y"), trial = "crossover"),
  logistic = independence(usual("event"), family = "binomial", scale = "log_odds_ratio", trial = "wedge"),
  logistic_crossover = independence(usual("event"), family = "binomial", scale = "log_ratio", trial = "crossover"),
  logistic_counts = independence("event ~ 0 + factor(period) + trt + x1", family = "binomial", trials = "people",
                                 scale = "log_odds_ratio", trial = "counts"),
  poisson_parallel = independence(usual("visits"), family = "poisson", scale = "log_ratio", trial = "parallel"),

  gee_nested = gee(usual("y"), "gaussian", "nested"),
  gee_block = gee(usual("y"), "gaussian", "block"),
  gee_logistic_nested = gee(usual("event"), "binomial", "nested"),
  gee_logistic_block = gee(usual("event"), "binomial", "block"),
  gee_poisson_exchangeable = gee(usual("visits"), "poisson", "exchangeable"),

  lmm_parallel = linear(usual("y", "(1|cluster)"), trial = "parallel"),
  lmm_nested = linear(usual("y", nested), trial = "wedge"),
  lmm_crossover = linear(usual("y", nested), trial = "crossover"),
  lmm_cell_means = linear(usual("y", "(1|cluster)"), level = "cell", trial = "wedge"),
  lmm_ml = linear(usual("y", "(1|cluster/period)"), reml = FALSE),
  lmm_treatment = linear(usual("y", "(1 + trt|cluster)")),
  lmm_treatment_uncorrelated = linear(usual("y", "(1 + trt||cluster) + (1|cluster:period)")),
  lmm_by_arm = linear(usual("y", "(1|cluster) + (1|cluster:trt)")),
  lmm_block = linear(usual("y", c(nested, "(1|subject)"))),
  lmm_decay_intercept = tmb(usual("y", "(1|cluster) + ar1(period|cluster)"), "gaussian"),
  lmm_proportional_decay = tmb(usual("y", "ar1(period|cluster) + ar1(period|subject)"), "gaussian"),

  logistic_nested = glmer(usual("event", nested), family = "binomial", scale = "log_odds_ratio", trial = "wedge"),
  poisson_cluster = glmer(usual("visits", "(1|cluster)"), family = "poisson", scale = "log_ratio", trial = "parallel"),
  logistic_decay = tmb(usual("event", "ar1(period|cluster)"), "binomial"),
  logistic_treatment = tmb(usual("event", "(1 + trt|cluster)"), "binomial"),
  logistic_block = tmb(usual("event", c(nested, "(1|subject)")), "binomial"),
  poisson_nested = tmb(usual("visits", nested), "poisson"),
  poisson_decay = tmb(usual("visits", "ar1(period|cluster)"), "poisson"),
  poisson_person = tmb(usual("visits", "(1|cluster) + (1|subject)"), "poisson"),

  pooled_linear = pooled(tight_glm, usual("y")),
  pooled_logistic = pooled(tight_glm, usual("event"), family = "binomial", scale = "log_odds_ratio"),
  pooled_lmm = pooled(tight_lmer(TRUE), usual("y", "(1|cluster)"))
)

formulas <- c(
  "y ~ 0 + factor(period) + factor(period):trt + x2", "y ~ trt*grade + factor(period) - 1",
  "y ~ x2:grade + trt + factor(period)", "y ~ 0 + x2:grade + factor(period) + trt",
  "y ~ (x1 + x2 + grade)^2 - x1:x2 + trt", "y ~ grade/x2 + trt + x1 %in% grade", "y ~ factor(x1):grade + trt",
  "y ~ trt + I(days > 40) + I(x2^2) + log(days) + sqrt(days) + exp(-x2)",
  "y ~ trt + ns(x2, df = 4) + bs(days, df = 5)", "y ~ trt*ns(x2, knots = c(-0.5, 0.5), Boundary.knots = c(-1, 1))",
  "y ~ trt + poly(days, 3) + scale(x2) + bs(x2, degree = 1, knots = 0)",
  "y ~ trt + ifelse(grade == \"low\", x2, 0) + pmin(days, 50) + I(days/(1 + x1)) + I(period %in% c(2, 4))",
  "log(days) ~ trt + x1 + I(2 * x1) + offset(x2)"
)
invisible(Sys.setlocale("LC_COLLATE", "C"))
trial <- read_trial("trial")
trial$grade <- factor(trial$grade, c("high", "low", "Mid"))
coefficients <- lapply(setNames(nm = formulas), function(f) as.list(na.omit(coef(lm(as.formula(f), trial)))))
packages <- c("lme4", "glmmTMB", "geepack", "mice")
versions <- c(R = as.character(getRversion()), sapply(packages, function(name) as.character(packageVersion(name))))
write_json(list(versions = as.list(versions), models = models, formulas = coefficients),
           file.path(folder, "expected.json"), digits = NA, auto_unbox = TRUE, pretty = TRUE)
