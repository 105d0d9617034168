// In a parallel beam every pixel casts the same trapezoid on the detector, with ramps `narrow` and
// a base `narrow + wide` bins across. With pixels as large as bins it covers two bins, and the
// first of them lie within kLanes bins for kLanes pixels in a row.
#pragma once

#include <algorithm>

#include "../rays.h"
#include "simd.h"

namespace tb {

constexpr int kTile = 64;

// Sets `to` to `count` of a view's bins from `first` on, times `factor`. Where there is none, zero.
template <class T>
void copy_window(const T* from, int64_t bins, int64_t first, int64_t count, T factor, T* to) {
  constexpr int W = kLanes<T>;
  const int64_t begin = clamp<int64_t>(-first, 0, count);
  const int64_t end = clamp<int64_t>(bins - first, begin, count);
  int64_t k = begin;
  for (; k + W <= end; k += W) store(to + k, load(from + (first + k)) * factor);
  if (k < end && end - begin >= W) store(to + end - W, load(from + (first + end - W)) * factor);
  for (; k < end && end - begin < W; ++k) to[k] = from[first + k] * factor;
  std::fill(to, to + begin, T{});
  std::fill(to + end, to + count, T{});
}

// One view's footprints on one tile. Whole numbers and fractions are split in float64, for each
// row, vector and lane.
template <class T>
class EqualFootprints {
 public:
  static constexpr int kMostBins = 2 * kTile + 8;
  int64_t first;  // the window of bins that the tile needs
  int count;
  T factor;                           // on the bins, which turns the weights into lengths
  alignas(64) Int<T> windows[kTile];  // for each row of the column in hand, within that window
  alignas(64) T feet[kTile];

  struct Taps {
    Index<T> at;  // of the first bin, from the row's window
    Vec<T> left, right;
  };
  struct Shape {
    Index<T> origin;
    Vec<T> rest, ramp, base;

    Taps taps(T row_foot) const {
      const Vec<T> foot = rest + row_foot, inward = fraction(foot), remaining = base - inward;
      return {floor_index(foot) + origin, positive(remaining - 1),
              lesser(lesser(inward, remaining), ramp)};
    }
  };

  // A ramp amplifies rounding by 1 / narrow, which tracing each ray does not.
  static bool serve(const View& view) {
    const double narrow = lesser(fabs(view.top.x), fabs(view.top.y));
    const double wide = greater(fabs(view.top.x), fabs(view.top.y));
    return view.parallel() && narrow > 2e-3 && wide < 1 - 1e-6 && wide + narrow >= 1;
  }

  // False if the tile is out of sight.
  bool cast(const View& view, const TbScanner& scanner, int64_t x0, int64_t y0) {
    const double across = across_ = view.top.x, down = view.top.y;
    const double narrow = lesser(fabs(across), fabs(down)), base = fabs(across) + fabs(down);
    // The right foot of pixel (x, y)'s trapezoid is at corner + across * x + down * y.
    const double corner = view.top(x0 + 0.5, y0 + 0.5) + base / 2;
    const double low = corner + (lesser(across, 0.0) + lesser(down, 0.0)) * (kTile - 1);
    count = int(base * (kTile - 1)) + 6;
    if (low - 2 > scanner.bins || low + count < 0) return false;
    const double start = floor(low) - 3;
    first = int64_t(start), factor = T(scanner.scale * step_length(view.top) / narrow);
    leftmost_ = lesser(across, 0.0) * (W - 1);

    alignas(64) T lane_whole[W], lane_rest[W];
    for (int y = 0; y < kTile; ++y)
      split(corner - start - 1 + down * y, row_whole_[y], row_rest_[y]);
    for (int k = 0; k < W; ++k)
      split(greater(across * k - leftmost_, 0.0), lane_whole[k], lane_rest[k]);
    shape_ = {floor_index(load(lane_whole)), load(lane_rest), splat(T(narrow)), splat(T(base))};
    return true;
  }

  // Fills `windows` and `feet` for the kLanes columns from x on.
  const Shape& start_column(int x) {
    T column_whole, column_rest;
    split(across_ * x + leftmost_, column_whole, column_rest);
    for (int y = 0; y < kTile; y += W) {
      const Vec<T> foot = load(row_rest_ + y) + column_rest;
      const Index<T> window = floor_index(foot) + floor_index(load(row_whole_ + y) + column_whole);
      std::memcpy(windows + y, &window, sizeof window);
      store(feet + y, fraction(foot));
    }
    return shape_;
  }

 private:
  static constexpr int W = kLanes<T>;
  static void split(double place, T& whole, T& rest) {
    whole = T(floor(place)), rest = T(place - floor(place));
  }

  alignas(64) T row_whole_[kTile], row_rest_[kTile];
  Shape shape_;
  double across_, leftmost_;
};

}  // namespace tb
