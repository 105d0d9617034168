// A tile of a few slices in which each lane is a pixel, and the ways to add a view to it.
#pragma once

#include <algorithm>

#include "equal_footprints.h"
#include "tasks.h"
#include "varying_footprints.h"

namespace tb {

// Slices go four at a time, sharing positions and weights. Each sees the same operations in the
// same order as it would alone, so its bits do not depend on the batch.
constexpr int kGroup = 4;

template <class T, int S>
class Tile {
 public:
  Tile(const TbImages& shape, const TbScanner& scanner)
      : shape_(shape),
        scanner_(scanner),
        table_stride_(row_stride<T>(greater<int64_t>(scanner.bins, 4 * kTile) + 4 * kWindow<T>)),
        sums_(S * kTile * kTile),
        tables_((S + 4) * table_stride_) {}

  void start(int64_t x0, int64_t y0) {
    x0_ = x0, y0_ = y0;
    columns_ = int(lesser<int64_t>(kTile, shape_.columns - x0));
    rows_ = int(lesser<int64_t>(kTile, shape_.rows - y0));
    std::fill_n(sums_.data(), S * kTile * kTile, T{});
  }

  void finish(T* images) const {
    for (int s = 0; s < S; ++s) {
      for (int y = 0; y < rows_; ++y) {
        T* row = images + (s * shape_.rows + y0_ + y) * shape_.columns + x0_;
        for (int x = 0; x < columns_; x += W) {
          if (x + W <= columns_) store(row + x, load(sums(x, y) + s * W));
          if (x + W > columns_) std::copy_n(sums(x, y) + s * W, columns_ - x, row + x);
        }
      }
    }
  }

  // Adds the transpose of the ray tracer. `bins` is the view's row in the first slice's sinogram.
  void add_transposed(const View& view, const T* bins) {
    if (view.parallel() && lesser(fabs(view.top.x), fabs(view.top.y)) == 0) {
      add_upright(view, bins);
    } else if (EqualFootprints<T>::serve(view)) {
      add_equal_footprints(view, bins);
    } else if (!try_footprints(view, bins)) {
      add_rays(view, bins);
    }
  }

  // Adds the view, interpolated linearly at each pixel's centre, over the square of the depth.
  void add_interpolated(const View& view, const T* bins) {
    const Shadow<T> shadow(view, scanner_.bins, x0_, y0_, columns_, rows_, 1);
    if (shadow.count <= 0) return;
    copy_bins(bins, shadow.first - 1, shadow.count + 3, T(scanner_.scale));
    for_each_vector([&](Vec<T> x, Vec<T> y, T* sums) {
      const Vec<T> inverse = 1 / shadow.depth(x, y), weight = inverse * inverse;
      const Vec<T> place =
          clamp(shadow.top(x, y) * inverse + 1, Vec<T>{}, splat(T(shadow.count + 1)));
      with_window(floor_index(place), [&](auto in_window, int64_t left, Index<T> at) {
        for (int s = 0; s < S; ++s) {
          const Vec<T> a = fetch<in_window>(table(s) + left, at);
          const Vec<T> b = fetch<in_window>(table(s) + left, at + 1);
          store(sums + s * W, madd(madd(fraction(place), b - a, a), weight, load(sums + s * W)));
        }
      });
    });
  }

  // The sums of the W pixels from (x, y) on, for one slice after another.
  T* sums(int x, int y) const { return sums_.data() + (x * kTile + y * W) * S; }

 private:
  static constexpr int W = kLanes<T>;

  // Tables 0 ... S - 1 hold the slices' bins, and the next four the fields of Ray.
  T* table(int i) const { return tables_.data() + i * table_stride_ + W; }

  template <class Body>
  void for_each_vector(Body body) const {
    for (int x = 0; x < columns_; x += W) {
      // Spare lanes repeat the last column: beyond the image the depth may vanish.
      const Vec<T> xs = lesser(lane_numbers<T>() + T(x), splat(T(columns_ - 1)));
      for (int y = 0; y < rows_; ++y) body(xs, splat(T(y)), sums(x, y));
    }
  }

  // Calls body(in_window, left, at - left) for indices that are monotone across the lanes, up to
  // rounding. If in_window, the window from `left` holds them and their right neighbours.
  template <class Body>
  static void with_window(Index<T> at, Body body) {
    const Int<T> a = lane(at, 0), b = lane(at, W - 1), left = lesser(a, b) - 1;
    if (greater(a, b) + 2 - left < kWindow<T>) return body(std::true_type{}, left, at - left);
    body(std::false_type{}, 0, at);
  }

  void copy_bins(const T* bins, int64_t first, int64_t count, T factor) const {
    for (int s = 0; s < S; ++s)
      copy_window(bins + s * scanner_.views * scanner_.bins, scanner_.bins, first, count, factor,
                  table(s));
  }

  // Rays along the columns, or along the rows, give each pixel of one the same.
  void add_upright(const View& view, const T* bins) {
    const Shadow<T> shadow(view, scanner_.bins, x0_, y0_, columns_, rows_);
    const bool steep = view.top.y == 0;
    const View upright = steep ? view : view.transposed();
    alignas(64) T profile[S][kTile] = {};
    for (int64_t bin = shadow.first; bin < shadow.first + shadow.count; ++bin) {
      const Ray<T> ray = steep_ray<T>(upright.line(double(bin)), double(steep ? x0_ : y0_), 0);
      for (int i = greater(int(ray.whole) - 1, 0); i <= lesser(int(ray.whole), kTile - 1); ++i) {
        const T length = overlap(ray, T(i), T(0)) / ray.width * T(scanner_.scale);
        for (int s = 0; s < S; ++s)
          profile[s][i] += length * bins[s * scanner_.views * scanner_.bins + bin];
      }
    }
    for (int x = 0; x < columns_; x += W) {
      for (int y = 0; y < rows_; ++y) {
        for (int s = 0; s < S; ++s) {
          T* const sum = sums(x, y) + s * W;
          store(sum, load(sum) + (steep ? load(profile[s] + x) : splat(profile[s][y])));
        }
      }
    }
  }

  void add_equal_footprints(const View& view, const T* bins) {
    EqualFootprints<T> footprints;
    if (!footprints.cast(view, scanner_, x0_, y0_)) return;
    copy_bins(bins, footprints.first, footprints.count, footprints.factor);
    const int64_t stride = table_stride_;
    const T* const values = table(0);
    for (int x = 0, rows = rows_; x < columns_; x += W) {
      const auto shape = footprints.start_column(x);
      T* sum = sums(x, 0);
      for (int y = 0; y < rows; ++y, sum += S * W) {
        const auto [at, left, right] = shape.taps(footprints.feet[y]);
        const T* window = values + footprints.windows[y];
        for (int s = 0; s < S; ++s, window += stride) {
          const Vec<T> total = madd(left, permute(window, at), load(sum + s * W));
          store(sum + s * W, madd(right, permute(window + 1, at), total));
        }
      }
    }
  }

  bool try_footprints(const View& view, const T* bins) {
    VaryingFootprints<T> footprints(view, x0_, y0_, columns_, rows_);
    if (footprints.out_of_sight(scanner_.bins)) return true;
    if (!footprints.serve()) return false;
    copy_bins(bins, footprints.first, footprints.count, T(scanner_.scale));
    T* const factors = table(S);
    footprints.write_factors(factors);
    for (int s = 0; s < S; ++s) {
      for (int k = 0; k < footprints.count; k += W)
        store(table(s) + k, load(table(s) + k) * load(factors + k));
    }
    footprints.specialise([&](auto taps, auto ramps, auto close) {
      add_footprints<decltype(taps)::value, decltype(ramps)::value, decltype(close)::value>(
          footprints);
    });
    return true;
  }

  template <int Taps, int Ramps, bool Close>
  void add_footprints(VaryingFootprints<T>& footprints) {
    const int64_t stride = table_stride_;
    const T* const values = table(0);
    for (int x = 0, rows = rows_; x < columns_; x += W) {
      const auto column = footprints.start_column(x);
      T* sum = sums(x, 0);
      for (int y = 0; y < rows; ++y, sum += S * W) {
        Vec<T> weights[Taps];
        const Index<T> at = footprints.template weigh<Taps, Ramps>(column, y, weights);
        const T* window = values + footprints.windows[y];
        for (int s = 0; s < S; ++s, window += stride) {
          Vec<T> total = load(sum + s * W);
          for (int tap = 0; tap < Taps; ++tap)
            total =
                madd(weights[tap], (Close ? permute<T> : fetch<true, T>)(window + tap, at), total);
          store(sum + s * W, total);
        }
      }
    }
  }

  // Any beam at all: tabulates the rays that cross the tile, and tries each pixel's few candidates.
  void add_rays(const View& view, const T* bins) {
    const Shadow<T> shadow(view, scanner_.bins, x0_, y0_, columns_, rows_);
    if (shadow.count <= 0) return;
    int steep = 0;
    const double first = double(shadow.first);
    for (int k = 0; k < shadow.count; ++k) steep += is_steep(view.line(first + k));
    if (steep > 0) add_steep_rays<false>(view, bins, shadow);
    if (steep < shadow.count) add_steep_rays<true>(view, bins, shadow);
  }

  template <bool Transposed>
  void add_steep_rays(const View& view, const T* bins, const Shadow<T> shadow) {
    const int count = int(shadow.count);
    tabulate_rays<Transposed>(view, shadow.first, count, table(S), table(S + 1), table(S + 2),
                              table(S + 3), table(0));
    for (int s = S - 1; s >= 0; --s) {
      const T* from = bins + s * scanner_.views * scanner_.bins + shadow.first;
      for (int k = 0; k < count; ++k) table(s)[k] = table(0)[k] * from[k];
    }
    const int taps = int(lesser<double>(2 * shadow.reach + 1, count));
    const int64_t stride = table_stride_;
    const T* const values = table(0);
    for_each_vector([&](Vec<T> x, Vec<T> y, T* sums) {
      const Vec<T> place = shadow.top(x, y) / shadow.depth(x, y) + (1 - shadow.reach);
      const Index<T> candidate = floor_index(clamp(place, Vec<T>{}, splat(T(count - taps))));
      with_window(candidate, [&](auto in_window, int64_t left, Index<T> at) {
        Vec<T> total[S];
        for (int s = 0; s < S; ++s) total[s] = load(sums + s * W);
        for (int tap = 0; tap < taps; ++tap) {
          const auto entry = [&](int i) {
            return fetch<decltype(in_window)::value>(values + i * stride + left + tap, at);
          };
          const Ray<Vec<T>> ray{entry(S), entry(S + 1), entry(S + 2), entry(S + 3)};
          const Vec<T> weight = Transposed ? overlap(ray, y, x) : overlap(ray, x, y);
          for (int s = 0; s < S; ++s) total[s] = madd(weight, entry(s), total[s]);
        }
        for (int s = 0; s < S; ++s) store(sums + s * W, total[s]);
      });
    });
  }

  // `factor` turns a ray's overlap into its length, and is zero for the other orientation's rays.
  template <bool Transposed>
  void tabulate_rays(const View view, int64_t first, int count, T* __restrict whole,
                     T* __restrict rest, T* __restrict slope, T* __restrict width,
                     T* __restrict factor) const {
    const double x0 = double(Transposed ? y0_ : x0_), y0 = double(Transposed ? x0_ : y0_);
    const double scale = scanner_.scale, start = double(first);
    for (int k = 0; k < (count + W - 1) / W * W; ++k) {
      const Affine<double> line = view.line(start + k);
      const bool wanted = is_steep(line) != Transposed;
      Affine<double> steep = Transposed ? line.transposed() : line;
      steep.x = wanted ? steep.x : steep.y;  // any finite ray will do
      const Ray<T> ray = steep_ray<T>(steep, x0, y0);
      whole[k] = ray.whole, rest[k] = ray.rest, slope[k] = ray.slope, width[k] = ray.width;
      factor[k] = T(wanted ? scale * step_length(line) : 0) / ray.width;
    }
  }

  const TbImages shape_;
  const TbScanner scanner_;
  const int64_t table_stride_;
  Buffer<T> sums_, tables_;
  int64_t x0_ = 0, y0_ = 0;
  int columns_ = 0, rows_ = 0;
};

}  // namespace tb
