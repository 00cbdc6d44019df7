"""Small models that cover the language between them: name → (text, data)."""

import numpy as np

from meldapp.bugs.compiler.model import Model

NA = np.nan
Y = [0.3, -1.1, 0.8, 1.9, 0.2, -0.4]
COUNTS = [2, 0, 5, 3, 1, 4]
R = [[2.0, 0.3, 0.1], [0.3, 1.0, -0.2], [0.1, -0.2, 1.5]]


def arrays(data):
    return {name: np.asarray(value, dtype=float) for name, value in data.items()}


def build(statements, **data):
    return Model.from_text("m.bug", f"model {{ {statements} }}", arrays(data))


MODELS = {
    "any order, empty loop": (
        """model {
          for (i in 1:n) { y[i] ~ dnorm(mu[i], tau)  mu[i] <- a + b * (x[i] - mean(x[])) }
          for (i in 3:2) { y[i] ~ dnorm(nothing[i], 1)  nothing[i] <- 1 }
          n <- length(x) - 1
          a ~ dflat()  b ~ dlogis(0, 2)  tau ~ dgamma(2, 3)
        }""",
        {"y": Y, "x": [1, 2, 4, 5, 7, 9, 3]},
    ),
    "spelling": (
        """var T[n], p.hat[n]; var C;
        data { for (i in 1:n) { z[i] <- log(w[i]) }  size[1:1] <- dim(w) }
        model;
        { /* a comment */ C ~ dnorm(0, 1.0E-1); I ~ dexp(.5);  # another
          var = C * C
          data <- var + I
          model <- -data ** 2 / 9
          for (n in 1:n) { T[n] = model + z[n]; logit(p.hat[n]) <- T[n] / size[1];
            k[n] ~ dbinom(p.hat[n], 6) }
        }""",
        {"n": 3, "w": [1, 2, 3], "k": [1, 4, 6]},
    ),
    "links on the left": (
        """model {
          a ~ ddexp(0, 2)
          log(m) <- a  logit(p[1]) <- a  probit(p[2]) <- a  cloglog(p[3]) <- a
          for (i in 1:3) { y[i] ~ dbern(p[i]) }
          k ~ dnegbin(p[1], m)
        }""",
        {"y": [1, 0, 1], "k": 3},
    ),
    "nested indices": (
        """model {
          for (i in 1:6) { y[i] ~ dt(u[region[site[i]]] + v[site[i]], 2, 4) }
          for (j in 1:2) { u[j] ~ dt(0, tau, df)  w[j] ~ dlnorm(u[j], tau)  k[j] ~ dpois(w[j]) }
          for (j in 1:3) { v[j] ~ dnorm(m, tau) }
          z ~ dnorm(sum(v[site[2:4]]), 1)
          m ~ dnorm(0, 1)  tau <- pow(s, -2)  s ~ dunif(0, 3)  df ~ dpar(2, 1)
        }""",
        {"y": Y, "site": [3, 1, 2, 2, 3, 1], "region": [2, 1, 2], "k": [1, 3], "z": 0.5},
    ),
    "random indices": (
        """model {
          for (i in 1:6) { z[i] ~ dcat(w[])  y[i] ~ dnorm(mu[z[i], side] + shift[order[z[i]]], 1) }
          for (k in 1:3) { for (j in 1:2) { mu[k, j] ~ dnorm(k - j, 1) }  w[k] ~ dchisq(3) }
          side <- 1 + flip  flip ~ dbern(0.4)
          for (i in 1:3) { v[i] ~ dnorm(sum(mu[z[i], 1:n[i]]) + mean(mu[, side]), 1) }
        }""",
        {
            "y": Y,
            "z": [NA, 2, NA, NA, 1, NA],
            "shift": [0, 1, 5],
            "order": [3, 1, 2],
            "v": Y[:3],
            "n": [1, 2, 2],
        },
    ),
    "hidden states": (
        """model {
          for (k in 1:2) { move[k, 1:2] ~ ddirich(one[]) }
          z[1] ~ dcat(one[])
          for (t in 2:6) { z[t] ~ dcat(move[z[t - 1], ])  y[t] ~ dnorm(z[t], 2) }
        }""",
        {"y": Y, "one": [1, 2]},
    ),
    "network meta-analysis": (
        """model {
          for (i in 1:3) {
            w[i, 1] <- 0  delta[i, 1] <- 0  mu[i] ~ dnorm(0, 0.1)
            for (k in 1:arms[i]) { r[i, k] ~ dbin(p[i, k], 20)  logit(p[i, k]) <- mu[i] + delta[i, k] }
            for (k in 2:arms[i]) {
              delta[i, k] ~ dnorm(d[t[i, k]] - d[t[i, 1]] + sw[i, k], tau * 2 * (k - 1) / k)
              w[i, k] <- delta[i, k] - d[t[i, k]] + d[t[i, 1]]
              sw[i, k] <- sum(w[i, 1:k-1]) / (k - 1)
            }
          }
          d[1] <- 0  for (k in 2:4) { d[k] ~ dnorm(0, 0.1) }  tau ~ dgamma(2, 1)
        }""",
        {
            "arms": [2, 4, 3],
            "t": [[1, 2, NA, NA], [1, 2, 3, 4], [2, 3, 4, NA]],
            "r": [[3, 7, NA, NA], [5, 0, 20, 9], [4, 4, 11, NA]],
        },
    ),
    "ragged ranges": (
        """model {
          for (j in 1:4) { x[j] ~ dgamma(3, 2) }
          for (i in 1:4) {
            a[i] ~ dnorm(sum(log(x[1:(i - 1)])) + prod(x[(i + 1):4]), 1)
            b[i] ~ dnorm(max(x[1:i]) - min(x[i:4]) + mean(x[1:i]), 1)
            c[i] ~ dnorm(inprod(x[1:i], x[(5 - i):4]) + sum(m[1:i, 1:2] * x[1]), 1)
            k[i] ~ dcat(x[1:i])
          }
          for (i in 1:3) { for (j in 2:length(next[1:i])) { f[i, j] ~ dnorm(x[j], i) } }
          for (i in 2:4) { e[i] ~ dnorm(sd(x[1:i]) + sum(x[i] * x[next[1:i]]), 1) }
        }""",
        {
            "a": Y[:4],
            "b": Y[1:5],
            "c": Y[2:],
            "e": Y[:4],
            "f": R,
            "k": [1, 2, 1, 3],
            "m": np.arange(8).reshape(4, 2) / 9,
            "next": [2, 4, 1, 3],
        },
    ),
    "computed offsets": (
        """model {
          for (g in 1:3) { for (i in first[g]:(first[g + 1] - 1)) { y[i] ~ dnorm(m[g], 1) }
            m[g] ~ dnorm(0, 1) }
          for (g in 2:4) { first[g] <- first[g - 1] + size[g - 1] }
          first[1] <- 1
        }""",
        {"y": Y, "size": [1, 3, 2]},
    ),
    "walks": (
        """model {
          tau ~ dgamma(2, 1)  rho ~ dunif(-1, 1)
          for (g in 1:2) {
            x[g, 1] ~ dnorm(0, 1)
            for (t in 2:n[g]) { x[g, t] ~ dnorm(x[g, t - 1], tau)  y[t, g] ~ dnorm(x[g, t], 1) }
          }
          v[7] <- 0
          for (t in 1:6) { v[t] ~ dnorm(1 + rho * (v[t + 1] - 1), 4)  k[t] ~ dpois(exp(v[t])) }
        }""",
        {"n": [6, 5], "y": np.transpose([Y, Y[::-1]]), "k": COUNTS},
    ),
    "affine chains": (
        """model {
          for (t in 1:6) { s[t] ~ dbeta(2, 2) }
          alive[1] <- s[1]  debt[1] <- 2
          for (t in 2:6) {
            alive[t] <- alive[t - 1] * s[t]
            debt[t] <- s[t] - debt[t - 1] / (1 + s[1]) + debt[t - 1] * t / 9
            y[t] ~ dnorm(alive[t] + debt[t], 1)
          }
        }""",
        {"y": Y},
    ),
    "second-order walk with a gap": (
        """model {
          x[1] ~ dnorm(0, 1)  x[2] ~ dnorm(0, 1)  tau ~ dexp(1)
          for (t in 3:9) { x[t] ~ dnorm(2 * x[t - 1] - x[t - 2], tau) }
          y ~ dnorm(x[9], 0.1)
        }""",
        {"x": [NA, NA, NA, 0.5, NA, NA, NA, NA, NA], "y": 1},
    ),
    "nonlinear recursion": (
        """model {
          r ~ dunif(0, 1)  tau ~ dgamma(9, 1)  n[1] ~ dlnorm(0, 1)
          for (t in 2:6) { n[t] ~ dlnorm(log(n[t - 1]) + r * (1 - n[t - 1] / 5), tau)  k[t] ~ dpois(n[t]) }
        }""",
        {"k": COUNTS},
    ),
    "mutual recursion": (
        """model {
          beta ~ dunif(0, 1)  gamma ~ dbeta(2, 3)
          for (g in 1:2) {
            s[g, 1] <- 0.9  i[g, 1] <- 0.1 / g
            for (t in 2:n[g]) {
              new[g, t] <- beta * s[g, t - 1] * sqrt(i[g, t - 1])
              s[g, t] <- s[g, t - 1] - new[g, t]
              i[g, t] <- i[g, t - 1] * (1 - gamma) + new[g, t]
              k[t, g] ~ dpois(20 * new[g, t])
            }
          }
        }""",
        {"n": [6, 3], "k": np.transpose([COUNTS, COUNTS])},
    ),
    "stick breaking": (
        """model {
          for (k in 1:6) { v[k] ~ dbeta(1, 2)  p[k] <- v[k] * (1 - sum(p[1:(k - 1)])) }
          y[] ~ dmulti(p[], 15)
        }""",
        {"y": COUNTS},
    ),
    "vector recursion": (
        """model {
          a ~ dunif(0, 0.5)
          n[1:3, 1] <- start[]
          for (t in 2:6) { n[1:3, t] <- a * (R[, ] %*% n[1:3, t - 1])  k[t] ~ dpois(sum(abs(n[, t]))) }
        }""",
        {"R": R, "start": [1, 2, 3], "k": COUNTS},
    ),
    "branching recursion": (
        """model {
          x[1] ~ dnorm(0, 1)
          for (i in 2:8) { x[i] ~ dnorm(x[parent[i]], 2) }
          for (i in 1:6) { y[i] ~ dnorm(x[i + 2], 1) }
        }""",
        {"parent": [NA, 1, 2, 2, 3, 5, 5, 7], "y": Y},
    ),
    "ordered by truncation": (
        """model {
          x[1] ~ dnorm(0, 1)
          for (k in 2:6) { x[k] ~ dnorm(k, 0.2) T(x[k - 1], top[k])  y[k] ~ dnorm(x[k], 1) }
        }""",
        {"y": Y, "top": [NA, NA, 9, NA, NA, 20]},
    ),
    "missing data": (
        """model {
          for (i in 1:4) { x[i] ~ dnorm(m, 1)  y[i] ~ dnorm(b * x[i], 2)  k[i] ~ dpois(3)
            z[i] ~ dnorm(k[i], 1) }
          m ~ dnorm(0, 1)  b ~ dnorm(0, 1)  unused ~ dgamma(1, 1)
        }""",
        {"x": [1, NA, NA, 2], "y": [NA, 1, NA, 3], "k": [NA, 2, NA, 1], "z": [1, 2, NA, NA]},
    ),
    "truncation": (
        """model {
          m ~ dnorm(0, 1) T(-1, 2)  s ~ dt(0, 1, 1) T(0, )  g ~ dgamma(s, 2) T(, 3)  f ~ dflat() T(0, )
          u ~ dt(m, 2, 1 + s) T(0, )  p ~ dbeta(s, 2) T(0.1, 0.9)
          for (i in 1:2) { y[i] ~ dnorm(m + u, f) T(-2, 1 + g) }
          k[1] ~ dpois(g) T(1, )  k[2] ~ dbin(p, 9) T(2, 7)  k[3] ~ dnegbin(p, s) T(1, 8)
        }""",
        {"y": Y[:2], "k": [2, 2, 8]},
    ),
    "censoring": (
        """model {
          shape ~ dnorm(1, 1) I(0, )  rate ~ dexp(1)
          for (i in 1:3) { t[i] ~ dweib(shape, rate) C(after[i], )
            u[i] ~ dnorm(rate, shape) I(low[i], high[i]) }
          k ~ dpois(rate) C(40, )
        }""",
        {
            "t": [1.2, NA, NA],
            "after": [0, 2, 0.5],
            "u": [NA, NA, 0.3],
            "low": [NA, 1, NA],
            "high": [0, 3, NA],
        },
    ),
    "dinterval": (
        """model {
          rate ~ dgamma(2, 2)
          for (i in 1:4) { t[i] ~ dexp(rate)  which[i] ~ dinterval(t[i], cuts[i, ]) }
          k ~ dpois(rate)  over ~ dinterval(k, 3)  side ~ dinterval(rate, 50)  y ~ dnorm(side, 1)
        }""",
        {
            "t": [NA, NA, NA, 1.5],
            "which": [0, 1, 2, 1],
            "cuts": [[1, 2], [1, 1.1], [3, 40], [1, 2]],
            "over": 1,
            "y": 0,
        },
    ),
    "multivariate": (
        """model {
          P[1:3, 1:3] ~ dwish(R[, ], 5)  m[1:3] ~ dmnorm(zero[], R[, ])  S[1:3, 1:3] <- inverse(P[, ])
          for (i in 1:2) { b[i, 1:3] ~ dmnorm.vcov(m[], S[, ])  y[i, ] ~ dmt(b[i, ], P[, ], 4) }
          z ~ dnorm(logdet(S[, ]) + m[] %*% R[, ] %*% m[], 0.1)
          q[1:3] ~ ddirch(exp(m[]))  k[1:3] ~ dmulti(2 * q[], 7)
        }""",
        {"R": R, "zero": [0, 0, 0], "y": np.reshape(Y, (2, 3)), "z": 1, "k": COUNTS[:3]},
    ),
    "partly observed vectors": (
        """model {
          for (j in 1:3) { m[j] ~ dnorm(0, 1)  mean[j] <- 2 * m[j] }
          for (i in 1:4) { y[i, 1:3] ~ dmnorm(mean[], R[, ]) }
          z ~ dnorm(y[1, 1] + y[2, 3], 1)
        }""",
        {"R": R, "y": [[NA, 1, 2], [0.5, NA, NA], [1, 0, 1], [NA, NA, NA]], "z": 1},
    ),
    "counts that give their own total": (
        """model {
          s ~ dbeta(1, 1)
          for (r in 1:2) {
            for (j in 1:3) { p[r, j] <- step(j - r) * pow(s, j) }
            released[r] <- sum(m[r, ])  m[r, 1:3] ~ dmulti(p[r, ], released[r])
          }
        }""",
        {"m": [[3, 1, 2], [0, 4, 1]]},
    ),
    "zeros and ones tricks": (
        """model {
          m ~ dnorm(0, 1)
          for (i in 1:3) {
            zeros[i] <- 0  zeros[i] ~ dpois(pow(y[i] - m, 2) / 2 + 1000)
            ones[i] ~ dbern(exp(-abs(y[i] - m)) / 10)
            root[i] <- sqrt(k[i])  root[i] ~ dnorm(m, 1)
          }
        }""",
        {"y": Y, "ones": [1, 1, 1], "k": COUNTS},
    ),
    "latent counts": (
        """model {
          p ~ dbeta(2, 2)  rate ~ dgamma(5, 1)  n[1] ~ dpois(rate)
          for (t in 2:6) { stay[t] ~ dbin(p, n[t - 1])  come[t] ~ dpois(rate)  n[t] <- stay[t] + come[t] }
          for (t in 1:6) { k[t] ~ dbin(0.6, n[t]) }
        }""",
        {"k": COUNTS},
    ),
}
