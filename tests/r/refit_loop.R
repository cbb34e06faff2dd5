# The estimator the plain way: fit the working model, standardize, and do both again without each cluster.
# A fitter takes rows and returns the coefficients, and a row's random variance under control and under treatment.

row_variance <- function(blocks) sapply(0:1, function(arm) sum(sapply(blocks, function(v) {
  if (any(grepl("^time", colnames(v)))) return(v[1, 1])
  z <- ifelse(colnames(v) == "trt", arm, 1)
  drop(z %*% v %*% z)
})))

by_glm <- function(formula, family, ...) function(d)
  list(beta = na.omit(coef(glm(formula, family, d, ...))), variance = c(0, 0))

by_lme4 <- function(formula, family, ...) function(d) {
  m <- if (family == "gaussian") lme4::lmer(formula, d, ...) else lme4::glmer(formula, d, family, ...)
  list(beta = lme4::fixef(m), variance = row_variance(lme4::VarCorr(m)))
}

by_tmb <- function(formula, family) function(d) {
  m <- glmmTMB::glmmTMB(formula, transform(d, time = factor(period)), family, REML = family == "gaussian")
  list(beta = glmmTMB::fixef(m)$cond, variance = row_variance(glmmTMB::VarCorr(m)$cond))
}

by_geepack <- function(formula, family, corstr) function(d) {
  pairs <- do.call(rbind, lapply(split(d, d$cluster), function(one) {
    at <- combn(nrow(one), 2)
    period <- one$period[at[1, ]] == one$period[at[2, ]]
    person <- one$subject[at[1, ]] == one$subject[at[2, ]]
    switch(corstr, exchangeable = cbind(period | TRUE), nested = cbind(period, !period),
           block = cbind(period, !period & !person, person)) + 0
  }))
  m <- geepack::geese.fit(model.matrix(formula, d), d[[all.vars(formula)[1]]], d$cluster, family = get(family)(),
                          corstr = "userdefined", zcor = pairs,
                          control = geepack::geese.control(epsilon = 1e-10, maxit = 100))
  list(beta = m$beta, variance = c(0, 0), alpha = unname(m$alpha))
}

# The unadjusted estimands and then the adjusted ones. `options` are those of lcrt_std.fit.
effects <- function(d, formula, fitter, options) {
  model <- fitter(d)
  mean_under <- function(arm) {
    x <- model.matrix(lme4::nobars(formula), transform(d, trt = arm))
    eta <- drop(x[, names(model$beta)] %*% model$beta)
    v <- model$variance[arm + 1]
    switch(options$family, gaussian = eta, poisson = exp(eta + v / 2), binomial = plogis(eta / sqrt(1 + 3 * v / pi^2)))
  }
  d$m0 <- mean_under(0)
  d$m1 <- mean_under(1)
  d <- d[ave(d$trt, d$period, FUN = var) > 0, ]

  count <- function(...) ave(d$trt, ..., FUN = length)
  per_cell <- 1 / count(d$cluster, d$period)
  if (identical(options$v_cate, "period")) per_cell <- per_cell / ave(per_cell, d$period, FUN = sum)
  omegas <- cbind(1, 1 / count(d$cluster), 1 / count(d$period), per_cell, as.matrix(d[options$weights]))
  link <- switch(options$scale, difference = identity, log_ratio = log, log_odds_ratio = qlogis)
  arm_mean <- function(arm, m) {
    own <- omegas * (d$trt == arm)
    correction <- rowsum(own * (d[[all.vars(formula)[1]]] - m), d$period) / rowsum(own, d$period)
    link((colSums(omegas * m) + colSums(rowsum(omegas, d$period) * correction)) / colSums(omegas))
  }
  structure(unname(c(arm_mean(1, 0) - arm_mean(0, 0), arm_mean(1, d$m1) - arm_mean(0, d$m0))), model = model)
}

jackknife <- function(d, formula, fitter, options) {
  d <- d[order(d$cluster, d$period), ]
  whole <- effects(d, formula, fitter, options)
  left_out <- sapply(unique(d$cluster), function(g) effects(d[d$cluster != g, ], formula, fitter, options))
  clusters <- ncol(left_out)
  list(estimate = c(whole), se = apply(left_out, 1, sd) * (clusters - 1) / sqrt(clusters),
       df = rep(clusters - 1, length(whole)), model = attr(whole, "model"))
}

# Rubin's rules, with the degrees of freedom of Barnard and Rubin.
pooled_jackknife <- function(d, formula, fitter, options) {
  each <- lapply(split(d, d[[options$imputation]]), jackknife, formula, fitter, options)
  pooled <- lapply(seq_along(each[[1]]$estimate), function(k) mice::pool.scalar(
    sapply(each, function(one) one$estimate[k]), sapply(each, function(one) one$se[k]^2),
    n = length(unique(d$cluster)), k = 1))
  list(estimate = sapply(pooled, `[[`, "qbar"), se = sqrt(sapply(pooled, `[[`, "t")), df = sapply(pooled, `[[`, "df"))
}
