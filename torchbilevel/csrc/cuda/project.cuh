// Forward projection. A thread follows one ray. Rays that are not steep read a transposed copy of
// the images, so that in either case neighbouring threads read neighbouring pixels.
#pragma once

#include "table.cuh"

namespace tb {

// The images as a ray steps through them.
template <class T>
struct Walk {
  const T* pixels;
  int height, width;
  int64_t area;

  __device__ Walk(const BeamJob<T>& job, bool steep)
      : pixels(steep ? job.from : job.transposed),
        height(int(steep ? job.shape.rows : job.shape.columns)),
        width(int(steep ? job.shape.columns : job.shape.rows)),
        area(job.shape.rows * job.shape.columns) {}

  // Calls body(y, side, share, the pixel in the first slice) for each pixel that the ray meets.
  template <class Body>
  __device__ void along(const FlatRay<T>& ray, Body body) const {
    const T* row = pixels;
    for (int y = 0; y < height; ++y, row += width) {
      const Place<T> place = ray.across.at(y);
      const T share = ray.share(place);
      if (place.whole > 0 && place.whole <= width) body(y, 0, 1 - share, row + place.whole - 1);
      if (place.whole >= 0 && place.whole < width) body(y, 1, share, row + place.whole);
    }
  }
};

template <class T>
__device__ void project(const BeamJob<T>& job) {
  const int64_t views = job.cone.scanner.views, bins = job.cone.scanner.bins;
  const Cell cell(bins, views);
  if (!cell.inside) return;
  const int64_t number = cell.y * bins + cell.x, first = cell.z * kGroup;
  const int count = int(lesser<int64_t>(kGroup, job.shape.slices - first));
  const FlatRay<T> ray = static_cast<const FlatRay<T>*>(job.rays)[number];
  Walk<T> walk(job, ray.steep);
  walk.pixels += first * walk.area;
  T sums[kGroup] = {};
  walk.along(ray, [&](int, int, T share, const T* pixel) {
#pragma unroll
    for (int s = 0; s < kGroup; ++s) sums[s] += s < count ? share * pixel[s * walk.area] : 0;
  });
#pragma unroll
  for (int s = 0; s < kGroup; ++s) {
    if (s < count) job.to[(first + s) * views * bins + number] = sums[s] * ray.length * job.scale;
  }
}

template <class T>
__device__ void project_cone(const BeamJob<T>& job) {
  const int64_t views = job.cone.scanner.views, bins = job.cone.scanner.bins;
  const Cell cell(bins, job.cone.detector_rows);
  if (!cell.inside) return;
  const ConeRay<T> column = static_cast<const ConeRay<T>*>(job.rays)[cell.z * bins + cell.x];
  const RowRay<T> ray(column, cell.y);
  const Walk<T> walk(job, column.flat.steep);
  const int last = int(job.shape.slices) - 1, spare = int(fabs(ray.drop) / 2 + T(0.5));
  T sum = 0;
  walk.along(column.flat, [&](int y, int side, T share, const T* pixel) {
    const Place<T> at = ray.height.at(y);
    for (int z = greater(at.whole - 1 - spare, 0); z <= lesser(at.whole + spare, last); ++z) {
      const T weight = ray.share_in(column.flat, share, side, at, z);
      if (weight > 0) sum += weight * pixel[z * walk.area];
    }
  });
  job.to[(cell.y * views + cell.z) * bins + cell.x] = sum * ray.length * job.scale;
}

}  // namespace tb
