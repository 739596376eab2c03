/* The Kalman log-likelihood as one would write it by hand for 4 states and 2 channels, with a
   series to each SIMD lane. It handles no gap or singular covariance, and does not use Joseph's form.
   Every array has the shape (tiles, ..., LANES), and the build defines LANES. */
#include <math.h>

enum { N = 4, STEPS_IN_A_LOG = 16 };
typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8)));
#define EACH(i, n) _Pragma("GCC unroll 4") for (int i = 0; i < (n); i++)

typedef struct {
    lanes m[N], P[N][N], F[N][N], Q[N][N], H[2][N], R[2][2];
} model;

static void one_tile(model s, const lanes (*y)[2], long steps, lanes *result) {
    lanes total = {0}, product = total + 1;
    for (long t = 0; t < steps; t++) {
        lanes C[N][2] = {0}, V[2][2], e[2], K[N][2], m[N], P[N][N], FP[N][N] = {0};
        EACH(i, N) EACH(a, 2) EACH(k, N) C[i][a] += s.P[i][k] * s.H[a][k];
        EACH(a, 2) {
            e[a] = y[t][a];
            EACH(k, N) e[a] -= s.H[a][k] * s.m[k];
            EACH(b, a + 1) {
                V[a][b] = s.R[a][b];
                EACH(k, N) V[a][b] += s.H[a][k] * C[k][b];
            }
        }
        lanes det = V[0][0] * V[1][1] - V[1][0] * V[1][0], scale = 1 / det;
        lanes w00 = V[1][1] * scale, w10 = -V[1][0] * scale, w11 = V[0][0] * scale;
        total += e[0] * (w00 * e[0] + 2 * w10 * e[1]) + w11 * e[1] * e[1];
        product *= det;
        if (t % STEPS_IN_A_LOG == 0 || t == steps - 1)
            for (int lane = 0; lane < LANES; lane++) {
                total[lane] += log(product[lane]);
                product[lane] = 1;
            }
        EACH(i, N) {
            K[i][0] = C[i][0] * w00 + C[i][1] * w10;
            K[i][1] = C[i][0] * w10 + C[i][1] * w11;
            m[i] = s.m[i] + K[i][0] * e[0] + K[i][1] * e[1];
            EACH(j, i + 1) P[i][j] = P[j][i] = s.P[i][j] - K[i][0] * C[j][0] - K[i][1] * C[j][1];
        }
        EACH(i, N) {
            s.m[i] = (lanes){0};
            EACH(k, N) s.m[i] += s.F[i][k] * m[k];
            EACH(j, N) EACH(k, N) FP[i][j] += s.F[i][k] * P[k][j];
            EACH(j, i + 1) {
                lanes sum = s.Q[i][j];
                EACH(k, N) sum += FP[i][k] * s.F[j][k];
                s.P[i][j] = s.P[j][i] = sum;
            }
        }
    }
    *result = -total / 2 - steps * log(2 * M_PI);
}

void log_likelihoods(const model *models, const lanes (*y)[2], long tiles, long steps, lanes *out) {
    for (long i = 0; i < tiles; i++) one_tile(models[i], y + i * steps, steps, out + i);
}
