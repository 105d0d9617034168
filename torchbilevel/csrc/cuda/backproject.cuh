// The transposes. A thread owns a pixel, and tries the few rays of each view that can meet it, with
// the forward kernel's own weights. There are no atomics, so the result is deterministic.
#pragma once

#include "table.cuh"

namespace tb {

// The whole numbers from 0 to `size` - 1 that lie within [low, high], or within rounding of it.
struct Candidates {
  int first, last;

  template <class T>
  __device__ Candidates(T low, T high, int64_t size, T magnitude) {
    const T slack = T(1e-3) + T(2e-6) * magnitude;
    first = int(clamp<T>(ceil(low - slack), 0, T(size)));
    last = int(clamp<T>(floor(high + slack), -1, T(size - 1)));
  }
};

// A pixel's centre as one view sees it.
template <class T>
struct Sight {
  const CoarseView<T> view;
  T depth, bin;

  __device__ Sight(const BeamJob<T>& job, const Cell& cell, int v) : view(job.views[v]) {
    const T x = T(2 * cell.x + 1 - int(job.shape.columns)) / 2;
    const T y = T(2 * cell.y + 1 - int(job.shape.rows)) / 2;
    depth = view.depth(x, y), bin = view.top(x, y) / depth;
  }

  __device__ T thickness() const { return (fabs(view.depth.x) + fabs(view.depth.y)) / 2; }

  __device__ T row_at(const BeamJob<T>& job, T height, T at_depth) const {
    return view.horizon + (height - job.source_height) / (job.pitch * at_depth);
  }

  __device__ Candidates bins(const BeamJob<T>& job) const {
    const T width = fabs(view.top.x - bin * view.depth.x) + fabs(view.top.y - bin * view.depth.y);
    const T reach = width / (2 * (depth - thickness()));
    const T magnitude = fabs(view.top.one) + reach * T(int(job.shape.rows + job.shape.columns));
    return {bin - reach, bin + reach, job.cone.scanner.bins, magnitude};
  }

  __device__ Candidates rows(const BeamJob<T>& job, T z) const {
    const T near = depth - thickness(), far = depth + thickness();
    const T low = lesser(row_at(job, z, near), row_at(job, z, far));
    const T high = greater(row_at(job, z + 1, near), row_at(job, z + 1, far));
    const T magnitude =
        fabs(view.horizon) + (z + fabs(job.source_height)) / (job.pitch * near * near);
    return {low, high, job.cone.detector_rows, magnitude};
  }
};

// A ray in the step that passes a pixel's row, or its column.
template <class T>
struct Meeting {
  int step, side;
  T share;  // of the step within the pixel

  __device__ Meeting(const FlatRay<T>& ray, const Cell& cell) : step(ray.steep ? cell.y : cell.x) {
    const Place<T> place = ray.across.at(step);
    side = (ray.steep ? cell.x : cell.y) + 1 - place.whole;
    share = side == 1 ? ray.share(place) : (side == 0 ? 1 - ray.share(place) : 0);
  }
};

// Sums what `of_view(sight, view, add)` adds over all views, for a group of slices at once.
template <class T, class OfView>
__device__ void sum_over_views(const BeamJob<T>& job, const Cell& cell, OfView of_view) {
  const int64_t views = job.cone.scanner.views, bins = job.cone.scanner.bins;
  const int64_t first = cell.z * kGroup, area = job.shape.rows * job.shape.columns;
  const int count = int(lesser<int64_t>(kGroup, job.shape.slices - first));
  const T* const sinograms = job.from + first * views * bins;
  T sums[kGroup] = {};
  for (int v = 0; v < views; ++v) {
    of_view(Sight<T>(job, cell, v), v * bins, [&](int64_t ray, T weight) {
#pragma unroll
      for (int s = 0; s < kGroup; ++s)
        sums[s] += s < count ? weight * sinograms[s * views * bins + ray] : 0;
    });
  }
#pragma unroll
  for (int s = 0; s < kGroup; ++s) {
    if (s < count)
      job.to[(first + s) * area + cell.y * job.shape.columns + cell.x] = sums[s] * job.scale;
  }
}

template <class T>
__device__ void backproject(const BeamJob<T>& job) {
  const Cell cell(job.shape.columns, job.shape.rows);
  if (!cell.inside) return;
  sum_over_views(job, cell, [&](const Sight<T>& sight, int64_t start, auto add) {
    const Candidates bins = sight.bins(job);
    for (int bin = bins.first; bin <= bins.last; ++bin) {
      const FlatRay<T> ray = static_cast<const FlatRay<T>*>(job.rays)[start + bin];
      add(start + bin, Meeting<T>(ray, cell).share * ray.length);
    }
  });
}

template <class T>
__device__ void backproject_cone(const BeamJob<T>& job) {
  const int64_t views = job.cone.scanner.views, width = job.cone.scanner.bins;
  const Cell cell(job.shape.columns, job.shape.rows);
  if (!cell.inside) return;
  const int z = int(cell.z);
  T sum = 0;
  for (int v = 0; v < views; ++v) {
    const Sight<T> sight(job, cell, v);
    const Candidates bins = sight.bins(job), rows = sight.rows(job, T(z));
    for (int bin = bins.first; bin <= bins.last; ++bin) {
      const ConeRay<T>& column = static_cast<const ConeRay<T>*>(job.rays)[v * width + bin];
      const Meeting<T> met(column.flat, cell);
      for (int row = rows.first; met.share > 0 && row <= rows.last; ++row) {
        const RowRay<T> ray(column, row);
        const T weight = ray.share_in(column.flat, met.share, met.side, ray.height.at(met.step), z);
        sum += weight * ray.length * job.from[(row * views + v) * width + bin];
      }
    }
  }
  job.to[(cell.z * job.shape.rows + cell.y) * job.shape.columns + cell.x] = sum * job.scale;
}

}  // namespace tb
