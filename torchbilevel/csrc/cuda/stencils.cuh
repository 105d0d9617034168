// Total variation with a thread for each voxel: a subgradient step on volumes, and the two halves
// of a step toward the prox, which cpu/denoising.h describes.
#pragma once

#include "variation.cuh"

namespace tb {

// A voxel's neighbours along the slices, rows and columns. Where it has none, it is its own.
template <class T>
struct Stencil {
  int64_t at, before[3], after[3];

  __device__ Stencil(const VariationJob<T>& job, const Cell& cell) {
    const int64_t strides[] = {job.shape.rows * job.shape.columns, job.shape.columns, 1};
    const int depth = job.depth ? int(job.depth) : 1;
    const int sizes[] = {depth, int(job.shape.rows), int(job.shape.columns)};
    const int places[] = {int(unsigned(cell.z) % depth), cell.y, cell.x};
    at = cell.z * strides[0] + cell.y * strides[1] + cell.x;
#pragma unroll
    for (int axis = 0; axis < 3; ++axis) {
      const int64_t round = axis && job.periodic ? (sizes[axis] - 1) * strides[axis] : 0;
      before[axis] = places[axis] > 0 ? -strides[axis] : round;
      after[axis] = places[axis] < sizes[axis] - 1 ? strides[axis] : -round;
    }
  }
};

template <class T>
__device__ void volume_variation_step(const VariationJob<T>& job) {
  const Cell cell(job.shape.columns, job.shape.rows);
  if (!cell.inside) return;
  const Stencil<T> near(job, cell);
  const T* const voxel = job.from + near.at;
  T sum = 0, square = 0, outflow = 0;
#pragma unroll
  for (int axis = 0; axis < 3; ++axis) {
    const T difference = *voxel - voxel[near.before[axis]], *next = voxel + near.after[axis];
    const T forward = *next - *voxel;
    T next_square = forward * forward;
#pragma unroll
    for (int other = 0; other < 3; ++other) {
      const T aside = other == axis ? 0 : *next - next[near.before[other]];
      next_square += aside * aside;
    }
    sum += difference, square += difference * difference;
    outflow += forward * inverse_length(next_square);
  }
  job.to[near.at] = *voxel - job.lengths[0] * (sum * inverse_length(square) - outflow);
}

// The dual's array for an axis. Slices that stand alone have none for the first.
template <class T>
__device__ T* dual_along(const VariationJob<T>& job, int axis) {
  return job.dual + (axis - !job.depth) * job.shape.slices * job.shape.rows * job.shape.columns;
}

// From the noisy images to x.
template <class T>
__device__ void estimate(const VariationJob<T>& job) {
  const Cell cell(job.shape.columns, job.shape.rows);
  if (!cell.inside) return;
  const Stencil<T> near(job, cell);
  T outflow = 0;
#pragma unroll
  for (int axis = 0; axis < 3; ++axis) {
    if (!axis && !job.depth) continue;
    const T* const dual = dual_along(job, axis) + near.at;
    outflow += *dual - (near.after[axis] ? dual[near.after[axis]] : 0);
  }
  job.to[near.at] = clamp(job.from[near.at] - job.weight * outflow, job.low, job.high);
}

// From x to the next dual, in place.
template <class T>
__device__ void ascend(const VariationJob<T>& job) {
  const Cell cell(job.shape.columns, job.shape.rows);
  if (!cell.inside) return;
  const Stencil<T> near(job, cell);
  const T* const voxel = job.from + near.at;
  T moved[3] = {}, square = 0;
#pragma unroll
  for (int axis = 0; axis < 3; ++axis) {
    if (!axis && !job.depth) continue;
    const T difference = *voxel - voxel[near.before[axis]];
    moved[axis] = dual_along(job, axis)[near.at] + job.rate / job.weight * difference;
    square += moved[axis] * moved[axis];
  }
#pragma unroll
  for (int axis = 0; axis < 3; ++axis) {
    if (axis || job.depth)
      dual_along(job, axis)[near.at] = moved[axis] * rsqrt(greater(square, T(1)));
  }
}

}  // namespace tb
