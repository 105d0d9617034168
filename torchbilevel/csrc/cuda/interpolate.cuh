// The backprojections of FBP and FDK: each view is interpolated at a pixel's centre, over the
// square of the depth.
#pragma once

#include "backproject.cuh"

namespace tb {

// Calls body(bin, weight) for the bins on either side of the sight.
template <class T, class Body>
__device__ void between_bins(const BeamJob<T>& job, const Sight<T>& sight, Body body) {
  const int bins = int(job.cone.scanner.bins);
  if (!(sight.bin > -1 && sight.bin < T(bins))) return;
  const T left = floor(sight.bin), weight = 1 / (sight.depth * sight.depth);
  if (left >= 0) body(int(left), (left + 1 - sight.bin) * weight);
  if (int(left) + 1 < bins) body(int(left) + 1, (sight.bin - left) * weight);
}

template <class T>
__device__ void interpolate(const BeamJob<T>& job) {
  const Cell cell(job.shape.columns, job.shape.rows);
  if (!cell.inside) return;
  sum_over_views(job, cell, [&](const Sight<T>& sight, int64_t start, auto add) {
    between_bins(job, sight, [&](int bin, T weight) { add(start + bin, weight); });
  });
}

// Calls body(ray, weight) for the four rays round a voxel in every view. The outer rows go on.
template <class T, class Body>
__device__ void round_voxel(const BeamJob<T>& job, const Cell& cell, Body body) {
  const int64_t views = job.cone.scanner.views, bins = job.cone.scanner.bins;
  const int last = int(job.cone.detector_rows) - 1;
  for (int v = 0; v < views; ++v) {
    const Sight<T> sight(job, cell, v);
    const T place = clamp<T>(sight.row_at(job, T(int(cell.z)) + T(0.5), sight.depth), 0, T(last));
    const int upper = int(place), lower = lesser(upper + 1, last);
    between_bins(job, sight, [&](int bin, T weight) {
      body((upper * views + v) * bins + bin, weight * (T(upper + 1) - place));
      body((lower * views + v) * bins + bin, weight * (place - T(upper)));
    });
  }
}

template <class T>
__device__ void interpolate_cone(const BeamJob<T>& job) {
  const Cell cell(job.shape.columns, job.shape.rows);
  if (!cell.inside) return;
  T sum = 0;
  round_voxel(job, cell, [&](int64_t ray, T weight) { sum += weight * job.from[ray]; });
  job.to[(cell.z * job.shape.rows + cell.y) * job.shape.columns + cell.x] = sum * job.scale;
}

// It adds to the sinograms, in no fixed order. Only FDK's gradient needs it.
template <class T>
__device__ void interpolate_cone_transposed(const BeamJob<T>& job) {
  const Cell cell(job.shape.columns, job.shape.rows);
  if (!cell.inside) return;
  const T value = job.from[(cell.z * job.shape.rows + cell.y) * job.shape.columns + cell.x];
  round_voxel(job, cell,
              [&](int64_t ray, T weight) { atomicAdd(job.to + ray, weight * value * job.scale); });
}

}  // namespace tb
