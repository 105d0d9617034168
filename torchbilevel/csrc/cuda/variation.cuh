// Subgradient steps on the total variation. A patch takes several steps while it is in shared
// memory. Each step spoils one more ring of its halo, and only the inside is written back.
#pragma once

#include <cfloat>

#include "launch.cuh"

namespace tb {

constexpr int kHalo = 5, kPatchRows = 40, kPatchColumns = 64;
constexpr int kInnerRows = kPatchRows - 2 * kHalo, kInnerColumns = kPatchColumns - 2 * kHalo;

template <class T>
struct VariationJob {
  TbImages shape;
  bool periodic;
  int steps;
  T lengths[kHalo];
  const T* __restrict__ from;
  T* __restrict__ to;
};

template <class T>
struct UnitGradient {
  T down, across;

  // At a first row or column that has no neighbour, the difference is zero.
  __device__ UnitGradient(const T* pixel, bool first_row, bool first_column) {
    down = first_row ? 0 : pixel[0] - pixel[-kPatchColumns];
    across = first_column ? 0 : pixel[0] - pixel[-1];
    const T square = down * down + across * across;
    const T inverse = square >= T(sizeof(T) == 4 ? FLT_MIN : DBL_MIN) ? rsqrt(square) : 0;
    down *= inverse, across *= inverse;
  }
};

template <class T>
__global__ void __launch_bounds__(kThreads, 2) variation_kernel(const VariationJob<T> job) {
  __shared__ T patches[2][kPatchRows * kPatchColumns];
  __shared__ bool first_row[kPatchRows];

  constexpr int kStride = kThreads / kPatchColumns;
  const int64_t rows = job.shape.rows, columns = job.shape.columns;
  const int64_t across = ceil_div(columns, kInnerColumns), down = ceil_div(rows, kInnerRows);
  const int x = threadIdx.x % kPatchColumns, top = threadIdx.x / kPatchColumns;
  const auto wrapped = [](int64_t i, int64_t size) {
    return (int(i) % int(size) + int(size)) % int(size);
  };
  for (int64_t task = blockIdx.x; task < job.shape.slices * down * across; task += gridDim.x) {
    const int64_t offset = task / (down * across) * rows * columns;
    const int64_t x0 = task % across * kInnerColumns - kHalo;
    const int64_t y0 = task / across % down * kInnerRows - kHalo;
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
        if (lesser(lesser(x, kPatchColumns - 1 - x), lesser(y, kPatchRows - 1 - y)) <= step)
          continue;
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
    __syncthreads();  // the patch is written
  }
}

template <class T>
cudaError_t variation_steps(const TbContext& context, const TbImages& shape, bool periodic,
                            int64_t steps, double mu, const T* images, T* scratch, T* result) {
  const int64_t tasks =
      shape.slices * ceil_div(shape.rows, kInnerRows) * ceil_div(shape.columns, kInnerColumns);
  for (int64_t done = 0; done < steps; done += kHalo) {
    // Launches alternate between the two arrays, such that the last one writes the result.
    T* to = ceil_div(steps - done, kHalo) % 2 ? result : scratch;
    VariationJob<T> job{shape, periodic, int(lesser<int64_t>(kHalo, steps - done)), {}, images, to};
    for (int i = 0; i < kHalo; ++i) job.lengths[i] = T(mu / double(done + i + 1));
    if (const cudaError_t error = launch(context, variation_kernel<T>, tasks, job)) return error;
    images = to;
  }
  return cudaSuccess;
}

}  // namespace tb
