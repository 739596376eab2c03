/* The bootstrap filter of catalog.stochastic_volatility(), written for that model alone.

   Its noise is a counter-based hash and the Box-Muller transform in float32. Built with -Ofast, the
   loops over particles are vectorised, with the C library's vector exp, log and cosine. */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>

static inline uint32_t mixed(uint32_t x) {
    x = (x ^ x >> 16) * 0x7feb352dU;
    x = (x ^ x >> 15) * 0x846ca68bU;
    return x ^ x >> 16;
}

static inline float uniform(uint32_t key, uint32_t i) {
    return ((int32_t)(mixed(mixed(i + key) ^ key) >> 8) + 0.5f) * 0x1p-24f;
}

/* Writes the filtered means and variances of x, and returns the log-likelihood. */
double filter(const double *y, long steps, int n, uint32_t seed, double *means, double *variances) {
    double *memory = calloc(4 * (size_t)n, sizeof(double)), likelihood = 0, shift = log(n);
    double *restrict x = memory, *restrict logs = x + n, *restrict w = logs + n, *restrict old = w + n;
    for (long t = 0; t < steps; t++) {
        uint32_t key = mixed(seed) + 3 * t, first = mixed(key), second = mixed(key + 1);
        double pull = t ? 0.9 : 0, sd = t ? sqrt(0.19) : 1, square = 2 * y[t] * y[t];
        double peak = -1e300, total = 0, squares = 0, mean = 0, moment = 0;
        for (int i = 0; i < n; i++) {
            float z = sqrtf(-2 * logf(uniform(first, i))) * cosf(6.2831853f * uniform(second, i));
            x[i] = 0.5 + pull * (x[i] - 0.5) + sd * z;
            logs[i] -= shift + x[i] / 2 + square * exp(-x[i]);
            peak = fmax(peak, logs[i]);
        }
        for (int i = 0; i < n; i++) {
            w[i] = exp(logs[i] - peak);
            total += w[i], squares += w[i] * w[i], mean += w[i] * x[i], moment += w[i] * x[i] * x[i];
        }
        shift = peak + log(total), likelihood += shift - log(M_PI / 2) / 2;
        means[t] = mean / total, variances[t] = moment / total - means[t] * means[t];
        if (total * total >= squares * n / 2) continue;
        double gap = total / n, point = gap * uniform(mixed(key + 2), 0), sum = w[0];
        for (int i = 0; i < n; i++) old[i] = x[i], logs[i] = 0;
        for (int i = 0, j = 0; i < n; i++, point += gap) {
            while (sum < point && j < n - 1) sum += w[++j];
            x[i] = old[j];
        }
        shift = log(n);
    }
    free(memory);
    return likelihood;
}
