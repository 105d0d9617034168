// Forward projection. A block owns neighbouring rays of one view, and brings each tile of the image
// that they cross into shared memory. Four threads share a ray, a quarter of the tile's rows each.
#pragma once

#include "launch.cuh"

namespace tb {

constexpr int kRays = 64, kQuarters = kThreads / kRays;
constexpr int kSide = 64, kPitch = kSide + 1;  // an odd pitch spreads a column over all banks

// A ray's sum over a quarter of a tile, in units of its length in a row.
template <class T>
__device__ T trace_quarter(const T* pixels, const TileAt<kSide>& tile, const Affine<double>& line,
                           int quarter) {
  constexpr int kRows = kSide / kQuarters;
  const bool steep = is_steep(line);
  const int across = steep ? 1 : kPitch, down = steep ? kPitch : 1, top = quarter * kRows;
  const Ray<T> ray =
      steep_ray<T>(steep ? line : line.transposed(), double(steep ? tile.x0 : tile.y0),
                   double((steep ? tile.y0 : tile.x0) + top));
  T sum = 0;
  for (int y = 0; y < kRows; ++y) {
    const int right = int(ray.whole + floor(ray.rest + ray.slope * T(y)));
    for (int x = right - 1; x <= right; ++x) {
      if (x < 0 || x >= kSide) continue;
      sum += overlap(ray, T(x), T(y)) * pixels[x * across + (top + y) * down];
    }
  }
  return sum / ray.width;
}

template <class T>
__global__ void __launch_bounds__(kThreads, 2) project_kernel(const LinearJob<T> job) {
  __shared__ T pixels[kSide * kPitch];
  __shared__ T sums[kThreads];
  __shared__ bool crossed[kThreads];

  const TbImages shape = job.shape;
  const int64_t views = job.scanner.views, bins = job.scanner.bins;
  const int64_t bundles = ceil_div(bins, kRays), tiles = TileAt<kSide>::count(shape);
  const int thread = threadIdx.x;
  for (int64_t task = blockIdx.x; task < shape.slices * views * bundles; task += gridDim.x) {
    const int64_t row = task / bundles, first = task % bundles * kRays,
                  bin = first + thread % kRays;
    const T* image = job.from + row / views * shape.rows * shape.columns;
    const Affine<double> line = job.view(row % views).line(double(lesser(bin, bins - 1)));

    T sum = 0;
    for (int64_t done = 0; done < tiles; done += kThreads) {
      // Each thread tests one tile, so the float64 arithmetic is not repeated across the block.
      const int candidates = int(lesser<int64_t>(kThreads, tiles - done));
      if (thread < candidates) {
        const auto shadow =
            TileAt<kSide>(shape, done + thread).shadow<T>(job.view(row % views), bins);
        crossed[thread] = shadow.first < first + kRays && shadow.first + shadow.count > first;
      }
      __syncthreads();  // tiles are tested
      for (int i = 0; i < candidates; ++i) {
        if (!crossed[i]) continue;
        const TileAt<kSide> tile(shape, done + i);
        for (int x = thread % kSide, y = thread / kSide; y < kSide; y += kThreads / kSide) {
          const bool inside = x < tile.columns && y < tile.rows;
          pixels[y * kPitch + x] = inside ? image[(tile.y0 + y) * shape.columns + tile.x0 + x] : 0;
        }
        __syncthreads();  // the tile is loaded
        sum += trace_quarter(pixels, tile, line, thread / kRays);
        __syncthreads();  // the tile is traced
      }
      __syncthreads();  // the tests are read
    }

    sums[thread] = sum;
    __syncthreads();  // the quarters are summed
    if (thread < kRays && bin < bins) {
      for (int k = 1; k < kQuarters; ++k) sum += sums[k * kRays + thread];
      job.to[row * bins + bin] = sum * T(job.scanner.scale * step_length(line));
    }
  }
}

template <class T>
cudaError_t project(const TbContext& context, const LinearJob<T>& job) {
  const int64_t tasks = job.shape.slices * job.scanner.views * ceil_div(job.scanner.bins, kRays);
  return launch(context, project_kernel<T>, tasks, job);
}

}  // namespace tb
