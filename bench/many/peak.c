/* Levenberg-Marquardt for Gaussian peaks of 64 points, written for that model alone.
 *
 * It is the limit for fit_many's speed. It has no bounds, weights, errors or checks, and
 * is compiled for this processor with fast mathematics.
 */
#include <math.h>

enum { POINTS = 64, N = 4, MAX_STEPS = 50 };

/* Write [J r]' [J r] at p = (height, centre, width, level). */
static void linearise(const double *x, const double *y, const double *p,
                      double a[N + 1][N + 1]) {
  double columns[N + 1][POINTS], reciprocal = 1 / p[2];
  for (int i = 0; i < POINTS; i++) {
    double z = (x[i] - p[1]) * reciprocal, e = exp(-0.5 * z * z);
    columns[0][i] = e;
    columns[1][i] = p[0] * reciprocal * e * z;
    columns[2][i] = columns[1][i] * z;
    columns[3][i] = 1;
    columns[4][i] = p[0] * e + p[3] - y[i];
  }
  for (int j = 0; j <= N; j++)
    for (int k = 0; k <= j; k++) {
      double sum = 0;
      for (int i = 0; i < POINTS; i++) sum += columns[j][i] * columns[k][i];
      a[j][k] = sum;
    }
}

/* Write the damped step, and return the decrease of the squares to first order. */
static double solve(double a[N + 1][N + 1], double damping, double *step) {
  double l[N + 1][N], decrease = 0;
  for (int j = 0; j < N; j++)
    for (int i = j; i <= N; i++) {
      double entry = i == j ? a[j][j] * (1 + damping) : a[i][j];
      for (int k = 0; k < j; k++) entry -= l[i][k] * l[j][k];
      l[i][j] = i == j ? 1 / sqrt(entry) : entry * l[j][j]; /* 1 / the diagonal */
    }
  for (int j = N - 1; j >= 0; j--) {
    double entry = -l[N][j];
    for (int i = j + 1; i < N; i++) entry -= l[i][j] * step[i];
    step[j] = entry * l[j][j];
    decrease += l[N][j] * l[N][j];
  }
  return decrease;
}

/* Each row of `values` holds a start, and gets the fit. */
void fit_peaks(const double *x, const double *y, double *values, long count) {
  for (long curve = 0; curve < count; curve++, y += POINTS, values += N) {
    double a[2][N + 1][N + 1], step[N], trial[N], damping = 1e-3;
    int now = 0;
    linearise(x, y, values, a[now]);
    for (int steps = 0; steps < MAX_STEPS; steps++) {
      /* Stop within 0.1 standard errors, after one more step. */
      int is_last = solve(a[now], damping, step) < 0.01 * a[now][N][N] / (POINTS - N);
      for (int j = 0; j < N; j++) trial[j] = values[j] + step[j];
      if (!is_last) linearise(x, y, trial, a[!now]);
      if (is_last || a[!now][N][N] < a[now][N][N]) {
        for (int j = 0; j < N; j++) values[j] = trial[j];
        if (is_last) break;
        now = !now;
        damping /= 10;
      } else {
        damping *= 10;
      }
    }
  }
}
