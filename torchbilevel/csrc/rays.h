// The geometry arithmetic that the CPU and CUDA kernels share.
//
// Pixel (row, column) covers [column, column + 1] x [row, row + 1] of the (x, y) plane. A ray is
// steep if it crosses rows at least as fast as columns, and then meets at most two pixels in a row.
// The other rays are the steep rays of the transposed image, so only that case is written out.
#pragma once

#include "shapes.h"

#ifdef __CUDACC__
#define TB_SHARED __device__ inline
#else
#define TB_SHARED inline
#endif

namespace tb {

// A ray of a smaller slope than the first is upright. Within the second, it runs along an edge.
constexpr double kUpright = 1e-13, kOnEdge = 1e-9;

// These four serve scalars and SIMD vectors alike.
template <class V>
TB_SHARED V lesser(V a, V b) {
  return a < b ? a : b;
}
template <class V>
TB_SHARED V greater(V a, V b) {
  return a > b ? a : b;
}
template <class V>
TB_SHARED V clamp(V value, V low, V high) {
  return lesser(greater(value, low), high);
}
// A trapezoid of height `ramp`, given the distances inward from its two feet.
template <class V>
TB_SHARED V trapezoid(V from_one_foot, V from_other_foot, V ramp) {
  return greater(lesser(lesser(from_one_foot, from_other_foot), ramp), V{});
}

TB_SHARED int64_t ceil_div(int64_t a, int64_t b) { return (a + b - 1) / b; }

template <class T>
struct Affine {
  T x, y, one;
  template <class V>
  TB_SHARED V operator()(V at_x, V at_y) const {
    return x * at_x + (y * at_y + one);
  }
  TB_SHARED Affine transposed() const { return {y, x, one}; }
};

// A view's projection matrix: the point p falls on bin number top(p) / depth(p). The depth is
// positive all over the image, and 1 everywhere in a parallel beam.
struct View {
  Affine<double> top, depth;

  TB_SHARED bool parallel() const { return depth.x == 0 && depth.y == 0; }
  TB_SHARED View transposed() const { return {top.transposed(), depth.transposed()}; }
  TB_SHARED double bin_at(double x, double y) const { return top(x, y) / depth(x, y); }

  // The function that vanishes along a bin's ray. Knowing that the beam is parallel lets the
  // compiler lift the divisions that follow out of loops over bins.
  template <bool Parallel = false>
  TB_SHARED Affine<double> line(double bin) const {
    if (Parallel) return {top.x, top.y, top.one - bin * depth.one};
    return {top.x - bin * depth.x, top.y - bin * depth.y, top.one - bin * depth.one};
  }
};

TB_SHARED bool is_steep(const Affine<double>& line) { return fabs(line.x) >= fabs(line.y); }

// In row y a steep ray covers x from end + slope * y - width to end + slope * y.
template <class T>
struct Ray {
  T whole, rest;  // end = whole + rest, with |rest| <= 1/2
  T slope, width;
};

// The steep ray along `line`, in coordinates whose origin is the pixel corner (x0, y0).
//
// Splitting `end` in float64 keeps float32 accurate: the share of a pixel changes as 1 / width with
// the position, but a ray of small width stays near `rest` for many rows.
template <class T>
TB_SHARED Ray<T> steep_ray(const Affine<double>& line, double x0, double y0) {
  constexpr double kFar = 1 << 23;
  const double inverse = -1 / line.x, slope = line.y * inverse;
  const double start = clamp(line(x0, y0) * inverse, -kFar, kFar);
  const double end = start + greater(slope, 0.0), whole = rint(end), rest = end - whole;
  // An upright ray has no width to share out. It stands in as one half a pixel wide that lies
  // inside its pixel or, if it runs along an edge, astride that edge.
  const bool upright = fabs(slope) < kUpright;
  const double stand_in = rest > kOnEdge ? 0.75 : (rest < -kOnEdge ? -0.25 : 0.25);
  return {T(whole), T(upright ? stand_in : rest), T(upright ? 0 : slope),
          T(upright ? 0.5 : fabs(slope))};
}

// The length of a ray within one row (if steep) or column (if not), in pixels.
TB_SHARED double step_length(const Affine<double>& line) {
  return sqrt(line.x * line.x + line.y * line.y) / greater(fabs(line.x), fabs(line.y));
}

// The extent in x of a steep ray within the pixel at (x, y): the pixel's share times ray.width.
template <class V>
TB_SHARED V overlap(const Ray<V>& ray, V x, V y) {
  const V whole = ray.whole - x, rest = ray.rest + ray.slope * y;
  return trapezoid<V>(whole + rest, (1 - whole) + (ray.width - rest), ray.width);
}

// Where a tile of the image falls on the detector's line, in bins, and its least depth.
struct Extent {
  double low = HUGE_VAL, high = -HUGE_VAL, nearest = HUGE_VAL;

  TB_SHARED Extent(const View& view, double x0, double y0, double columns, double rows) {
    for (int corner = 0; corner < 4; ++corner) {
      const double x = x0 + (corner & 1) * columns, y = y0 + (corner >> 1) * rows;
      const double bin = view.bin_at(x, y);
      low = lesser(low, bin), high = greater(high, bin);
      nearest = lesser(nearest, view.depth(x, y));
    }
  }

  // No ray between these two that is farther than this, in bins, from a pixel's centre meets it.
  TB_SHARED double reach(const Affine<double>& a, const Affine<double>& b) const {
    return greater(fabs(a.x) + fabs(a.y), fabs(b.x) + fabs(b.y)) / (2 * nearest) + slack();
  }
  TB_SHARED double slack() const {
    return 1e-3 + 1e-5 * (high - low);
  }  // covers float32's rounding
};

// The bins that a square tile of the image can reach in one view.
template <class T>
struct Shadow {
  int64_t first, count;  // on the detector; count <= 0 if the tile is out of sight
  T reach;               // see Extent
  Affine<T> top, depth;  // from a pixel's indices in the tile to its centre's bin, less `first`

  Shadow() = default;

  // `margin` widens the range of bins at both ends.
  TB_SHARED Shadow(const View& view, int64_t bins, double x0, double y0, double columns,
                   double rows, double margin = 0) {
    const Extent extent(view, x0, y0, columns, rows);
    margin += extent.slack();
    const double low = clamp(ceil(extent.low - margin), 0.0, double(bins));
    const double high = clamp(floor(extent.high + margin), -1.0, double(bins - 1));
    first = int64_t(low), count = int64_t(high - low) + 1;

    const Affine<double> a = view.line(low);
    reach = T(extent.reach(a, view.line(high)));
    top = {T(a.x), T(a.y), T(a(x0 + 0.5, y0 + 0.5))};
    depth = {T(view.depth.x), T(view.depth.y), T(view.depth(x0 + 0.5, y0 + 0.5))};
  }
};

}  // namespace tb
