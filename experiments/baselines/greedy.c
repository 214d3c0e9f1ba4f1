// Greedy episodes of 7 teams and 21 robots, one instance at a time. It is both C and CUDA.
#ifdef __CUDACC__
#define HELPER __device__ inline
#define ENTRY extern "C" __global__
#else
#include <math.h>
#include <string.h>
#define HELPER static inline
#define ENTRY
#endif
#define M 7
#define N 21
#define K (N + 2)
HELPER float rate(const float* cov, float m, int n, const float* c) {
  if (n < 1) return 0;
  float L = fmaxf(m * cov[n], 1e-24f);
  return c[0] / (1 + expf(-c[1] * (1 / L - c[2])));
}
ENTRY void run(int B, const float* W, const float* MASS, const float* COV, const int* LINK,
               const float* D, const int* TEAM, const int* SEN, const float* CAP, const float* PACE,
               const float* c, float* out) {
#ifdef __CUDACC__
  int b = blockIdx.x * blockDim.x + threadIdx.x;
  if (b < B)
#else
#pragma omp parallel for schedule(dynamic, 64)
  for (int b = 0; b < B; b++)
#endif
  {
    const float *w = W + b * M, *cov = COV + b * M * K, *d = D + b * M * M, *cap = CAP + b * N,
                *pace = PACE + b * N;
    const int *link = LINK + b * M * M, *sen = SEN + b * N;
    float m[M], P[M], r[M][3], now[M];
    int x[N], home[N], n[M];
    memcpy(m, MASS + b * M, sizeof m);
    memcpy(x, TEAM + b * N, sizeof x);
    float total = 0;
    for (int s = 0; s < 50; s++) {
      int any = 0;
      for (int v = 0; v < M; v++) {
        any |= m[v] > 0;
        n[v] = 0;
        P[v] = 0;
      }
      if (!any) break;
      for (int i = 0; i < N; i++) {
        home[i] = x[i];
        n[x[i]] += sen[i];
        P[x[i]] += cap[i];
      }
#define TEAMUP(v)                                                                       \
  do {                                                                                  \
    if (m[v] > 0) {                                                                     \
      for (int k = 0; k < 3; k++) r[v][k] = rate(cov + (v) * K, m[v], n[v] - 1 + k, c); \
      now[v] = w[v] * m[v] * expf(-P[v] * r[v][1]);                                     \
    } else {                                                                            \
      now[v] = 0;                                                                       \
      r[v][0] = r[v][1] = r[v][2] = 0;                                                  \
    }                                                                                   \
  } while (0)
#define JOIN(i, v) (m[v] > 0 ? now[v] - w[v] * m[v] * expf(-(P[v] + cap[i]) * r[v][1 + sen[i]]) : 0)
#define LEAVE(i, v) \
  (m[v] > 0 ? w[v] * m[v] * expf(-fmaxf(P[v] - cap[i], 0) * r[v][1 - sen[i]]) - now[v] : 0)
      for (int v = 0; v < M; v++) TEAMUP(v);
      int cnt[N], opt[N][M], movers = 0;
      for (int i = 0; i < N; i++) {
        int h = x[i];
        float C = LEAVE(i, h);
        cnt[i] = 0;
        for (int v = 0; v < M; v++)
          if (link[h * M + v] && m[v] > 0 && JOIN(i, v) - C > 1e-6f * (w[v] * m[v] + w[h] * m[h]))
            opt[i][cnt[i]++] = v;
        if (cnt[i]) {
          opt[i][cnt[i]++] = h;
          movers = 1;
        }
      }
      while (movers) {
        float best = 0;
        int bi = -1, bv = 0;
        for (int i = 0; i < N; i++) {
          if (!cnt[i]) continue;
          int a = x[i];
          if (n[a] - sen[i] < 1) continue;
          float base = pace[i] * d[home[i] * M + a] - LEAVE(i, a);
          for (int k = 0; k < cnt[i]; k++) {
            int v = opt[i][k];
            if (v == a) continue;
            float g = base + JOIN(i, v) - pace[i] * d[home[i] * M + v];
            if (g > best && g > 1e-6f * (w[v] * m[v] + w[a] * m[a])) {
              best = g;
              bi = i;
              bv = v;
            }
          }
        }
        if (bi < 0) break;
        int a = x[bi];
        x[bi] = bv;
        n[a] -= sen[bi];
        n[bv] += sen[bi];
        P[a] = fmaxf(P[a] - cap[bi], 0);
        P[bv] += cap[bi];
        TEAMUP(a);
        TEAMUP(bv);
      }
      for (int i = 0; i < N; i++) total += pace[i] * d[home[i] * M + x[i]];
      for (int v = 0; v < M; v++) {
        total += now[v];
        m[v] = now[v] / w[v];
        if (m[v] < c[3]) m[v] = 0;
      }
    }
    out[b] = total;
  }
}
