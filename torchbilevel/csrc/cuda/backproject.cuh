// The transpose. A block owns a tile of the image and keeps its sums in registers. For a few views
// at a time it tabulates the rays that cross the tile in shared memory, and each pixel tries its
// few candidates. A pixel belongs to one thread, so there are no atomics and the result is
// deterministic.
#pragma once

#include "launch.cuh"

namespace tb {

constexpr int kTile = 32, kPixelsOfThread = kTile * kTile / kThreads;
constexpr int kTableRays = 64, kTableViews = kThreads / kTableRays, kShadows = 64;

template <class T>
struct TabulatedRay {
  Ray<T> ray;
  T factor;  // turns an overlap into a length times the ray's measurement
  bool steep;
};

template <class T>
__device__ TabulatedRay<T> tabulate(const Affine<double>& line, const TileAt<kTile>& tile,
                                    double measurement) {
  const bool steep = is_steep(line);
  const Ray<T> ray =
      steep_ray<T>(steep ? line : line.transposed(), double(steep ? tile.x0 : tile.y0),
                   double(steep ? tile.y0 : tile.x0));
  return {ray, T(measurement * step_length(line)) / ray.width, steep};
}

// What the pixel at (x, y) gets from `table`, which holds the shadow's rays from `done` on.
template <class T>
__device__ T gather_rays(const TabulatedRay<T>* table, const Shadow<T>& shadow, int done, T x,
                         T y) {
  const T place = shadow.top(x, y) / shadow.depth(x, y);
  const int last = lesser(int(shadow.count), done + kTableRays) - 1;
  const int begin = int(clamp(ceil(place - shadow.reach), T(done), T(last + 1)));
  const int end = int(clamp(floor(place + shadow.reach), T(-1), T(last)));
  T sum = 0;
  for (int k = begin; k <= end; ++k) {
    const TabulatedRay<T>& entry = table[k - done];
    sum += entry.factor * overlap(entry.ray, entry.steep ? x : y, entry.steep ? y : x);
  }
  return sum;
}

template <class T>
__global__ void __launch_bounds__(kThreads, 2) backproject_kernel(const LinearJob<T> job) {
  __shared__ Shadow<T> shadows[kShadows];
  __shared__ TabulatedRay<T> tables[kTableViews][kTableRays];

  const TbImages shape = job.shape;
  const int64_t views = job.scanner.views, bins = job.scanner.bins;
  const int64_t tiles = TileAt<kTile>::count(shape);
  const int thread = threadIdx.x, x = thread % kTile, top = thread / kTile * kPixelsOfThread;
  for (int64_t task = blockIdx.x; task < shape.slices * tiles; task += gridDim.x) {
    const TileAt<kTile> tile(shape, task % tiles);
    const T* sinogram = job.from + task / tiles * views * bins;
    T sums[kPixelsOfThread] = {};

    for (int64_t v = 0; v < views; v += kTableViews) {
      if (v % kShadows == 0) {
        __syncthreads();  // the last shadows are read
        if (thread < kShadows) {
          shadows[thread] = tile.shadow<T>(job.view(lesser(v + thread, views - 1)), bins);
          if (v + thread >= views) shadows[thread].count = 0;
        }
        __syncthreads();  // the shadows are cast
      }
      const Shadow<T>* shadow = shadows + v % kShadows;
      int longest = 0;
      for (int i = 0; i < kTableViews; ++i) longest = greater(longest, int(shadow[i].count));

      for (int done = 0; done < longest; done += kTableRays) {
        const int own = thread / kTableRays, k = thread % kTableRays;
        if (done + k < shadow[own].count) {
          const int64_t bin = shadow[own].first + done + k;
          const double measurement = job.scanner.scale * sinogram[(v + own) * bins + bin];
          tables[own][k] = tabulate<T>(job.view(v + own).line(double(bin)), tile, measurement);
        }
        __syncthreads();  // the rays are tabulated
        for (int i = 0; i < kTableViews; ++i) {
          for (int j = 0; j < kPixelsOfThread; ++j) {
            // Beyond the image the depth may vanish.
            if (x >= tile.columns || top + j >= tile.rows || done >= shadow[i].count) continue;
            sums[j] += gather_rays(tables[i], shadow[i], done, T(x), T(top + j));
          }
        }
        __syncthreads();  // the tables are read
      }
    }

    T* corner = job.to + (task / tiles * shape.rows + tile.y0) * shape.columns + tile.x0;
    for (int j = 0; j < kPixelsOfThread; ++j) {
      if (x < tile.columns && top + j < tile.rows) corner[(top + j) * shape.columns + x] = sums[j];
    }
  }
}

template <class T>
cudaError_t backproject(const TbContext& context, const LinearJob<T>& job) {
  const int64_t tasks = job.shape.slices * TileAt<kTile>::count(job.shape);
  return launch(context, backproject_kernel<T>, tasks, job);
}

}  // namespace tb
