// Subgradient steps on the total variation. A patch takes several steps while it is in shared
// memory. Each step spoils one more ring of its halo, and only the inside is written back.
#pragma once

#include "jobs.cuh"

namespace tb {

constexpr int kPatchRows = 40, kPatchColumns = 64;
constexpr int kInnerRows = kPatchRows - 2 * kHalo, kInnerColumns = kPatchColumns - 2 * kHalo;

// One over a gradient's length, given its square, and zero where it vanishes.
__device__ inline float inverse_length(float square) {
  return square >= 0x1p-126f ? rsqrt(square) : 0;
}
__device__ inline double inverse_length(double square) {
  return square >= 0x1p-1022 ? rsqrt(square) : 0;
}

template <class T>
struct UnitGradient {
  T down, across;

  // At a first row or column that has no neighbour, the difference is zero.
  __device__ UnitGradient(const T* pixel, bool first_row, bool first_column) {
    down = first_row ? 0 : pixel[0] - pixel[-kPatchColumns];
    across = first_column ? 0 : pixel[0] - pixel[-1];
    const T inverse = inverse_length(down * down + across * across);
    down *= inverse, across *= inverse;
  }
};

template <class T>
__device__ void variation_steps(const VariationJob<T>& job) {
  __shared__ T patches[2][kPatchRows * kPatchColumns];
  __shared__ bool first_row[kPatchRows];

  constexpr int kStride = kThreads / kPatchColumns;
  const int64_t rows = job.shape.rows, columns = job.shape.columns;
  const unsigned across = unsigned(ceil_div(columns, kInnerColumns)),
                 down = unsigned(ceil_div(rows, kInnerRows));
  const int x = threadIdx.x % kPatchColumns, top = threadIdx.x / kPatchColumns;
  const auto wrapped = [](int64_t i, int64_t size) {
    return (int(i) % int(size) + int(size)) % int(size);
  };
  const int64_t offset = blockIdx.x / (down * across) * rows * columns;
  const int x0 = int(blockIdx.x % across) * kInnerColumns - kHalo;
  const int y0 = int(blockIdx.x / across % down) * kInnerRows - kHalo;
  const int64_t column = wrapped(x0 + x, columns);
  const bool first_column = !job.periodic && column == 0;
  const bool last_column = !job.periodic && column == columns - 1;
  for (int y = top; y < kPatchRows; y += kStride) {
    const int64_t row = wrapped(y0 + y, rows);
    patches[0][y * kPatchColumns + x] = job.from[offset + row * columns + column];
    if (x == 0) first_row[y] = !job.periodic && row == 0;
  }
  __syncthreads();  // the patch is loaded

#pragma unroll
  for (int step = 0; step < kHalo; ++step) {
    if (step >= job.steps) break;
    for (int y = top; y < kPatchRows; y += kStride) {
      if (lesser(lesser(x, kPatchColumns - 1 - x), lesser(y, kPatchRows - 1 - y)) <= step) continue;
      const T* pixel = patches[step % 2] + y * kPatchColumns + x;
      const UnitGradient<T> own(pixel, first_row[y], first_column);
      const UnitGradient<T> below(pixel + kPatchColumns, first_row[y + 1], first_column);
      const UnitGradient<T> right(pixel + 1, first_row[y], last_column);
      const T subgradient = (own.down - below.down) + (own.across - right.across);
      patches[1 - step % 2][y * kPatchColumns + x] = *pixel - job.lengths[step] * subgradient;
    }
    __syncthreads();  // the step is taken
  }

  for (int y = kHalo + top; y < kPatchRows - kHalo && y0 + y < rows; y += kStride) {
    if (x < kHalo || x >= kPatchColumns - kHalo || x0 + x >= columns) continue;
    job.to[offset + (y0 + y) * columns + x0 + x] = patches[job.steps % 2][y * kPatchColumns + x];
  }
}

}  // namespace tb
