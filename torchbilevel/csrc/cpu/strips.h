// Strips of rows, and the sums of a bundle of kLanes neighbouring rays over one.
//
// A Strip holds one slice, and a lane follows a ray. A Stack holds kLanes slices, and a lane is a
// slice, so that one position and one weight serve them all. Both do the same operations on a ray
// in the same order, so a slice's bits do not depend on the batch.
#pragma once

#include <algorithm>

#include "../api.h"
#include "simd.h"
#include "tasks.h"

namespace tb {

constexpr int kStripRows = 32;

// Where the first and last rays of a bundle enter and leave the strip.
struct Bounds {
  double first_in, last_in, first_out, last_out;
  double bend;  // how far the others may be from equal spacing, as a share of the bundle's width

  double low_in() const { return lesser(first_in, last_in); }
  double low_out() const { return lesser(first_out, last_out); }
  double high() const { return greater(greater(first_in, last_in), greater(first_out, last_out)); }
};

// Rows are numbered from the strip's middle, which halves the rounding error of positions.
template <class T>
struct RowNumbers {  // a broadcast from memory takes no arithmetic port
  T at[kStripRows];
  constexpr RowNumbers() : at() {
    for (int y = 0; y < kStripRows; ++y) at[y] = T(y - kStripRows / 2);
  }
};
template <class T>
constexpr RowNumbers<T> kRowNumbers{};

// In row y, each ray lies in the pixel ray.whole - 1 + step and, for `in_right` of its width, in
// the next.
template <class T>
struct Crossing {
  Index<T> step;
  Vec<T> edge, in_right;  // `edge` is the step as a number

  Crossing(const Ray<Vec<T>>& ray, int y) {
    const Vec<T> end = madd(ray.slope, splat(kRowNumbers<T>.at[y]), ray.rest);
    step = floor_index(end), edge = floored(end), in_right = lesser(fraction(end), ray.width);
  }
};

// Sums along rays, in units of their length in a row.
template <class T>
struct Sum {
  Vec<T> lefts{}, rises{};

  void add(Vec<T> left, Vec<T> right, Vec<T> in_right) {
    lefts += left, rises = madd(in_right, right - left, rises);
  }
  Vec<T> total(Vec<T> inverse_width) const { return madd(rises, inverse_width, lefts); }
};

// kStripRows rows of an image, or of its transpose, with zeros all round.
template <class T>
class Strip {
 public:
  static constexpr int kSlices = 1;
  const int64_t height, width;

  Strip(const TbImages& shape, bool transposed)
      : height(transposed ? shape.columns : shape.rows),
        width(transposed ? shape.rows : shape.columns),
        stride_(row_stride<T>(width + 2 * kWindow<T> + W)),
        transposed_(transposed),
        pixels_(kStripRows * stride_) {}

  void fill(const T* image, int64_t top) {
    const int rows = int(lesser<int64_t>(kStripRows, height - top));
    if (transposed_) {
      for (int64_t x = 0; x < width; x += W) fill_block(image + top, rows, x);
      return;
    }
    for (int y = 0; y < kStripRows; ++y) {
      if (y < rows) std::copy_n(image + (top + y) * width, width, row(y));
      if (y >= rows) std::fill_n(row(y), width, T{});
    }
  }

  // Adds the first `count` rays' sums to `sums`.
  void trace(const Ray<Vec<T>>& ray, const Bounds& bounds, T* sums, int count) const {
    if (count == W) return store(sums, load(sums) + total(ray, bounds));
    const Vec<T> some = looked_up(ray, bounds);
    for (int k = 0; k < count; ++k) sums[k] += lane(some, k);
  }

 private:
  static constexpr int W = kLanes<T>;
  static constexpr double kSlack = 1e-3;  // covers rounding in T
  static constexpr int kAhead = 32;       // the hardware does not prefetch down a column

  T* row(int y) const { return pixels_.data() + y * stride_ + kWindow<T>; }

  Vec<T> total(const Ray<Vec<T>>& ray, const Bounds& bounds) const {
    if constexpr (kBlendsBeatLookups<T>) {
      // Rays are about a pixel apart, so ray k is only a few pixels from k pixels beside the first.
      // If they meet at the source between the strip's ends, `out` is negative.
      const bool reversed = bounds.last_in < bounds.first_in;
      const double in = fabs(bounds.last_in - bounds.first_in);
      const double out = (bounds.last_out - bounds.first_out) * (reversed ? -1 : 1);
      const double slack = bounds.bend * greater(in, out) + kSlack;
      const double few = greater(fabs(in - (W - 1)), fabs(out - (W - 1))) + 2 * slack;
      const double enters = bounds.low_in() + lesser(in - (W - 1), 0.0) - slack;
      const double leaves = bounds.low_out() + lesser(out - (W - 1), 0.0) - slack;
      if (few < 1) return blended<1>(ray, reversed, enters, leaves);
      if (few < 2) return blended<2>(ray, reversed, enters, leaves);
      if (few < 3) return blended<3>(ray, reversed, enters, leaves);
    }
    return looked_up(ray, bounds);
  }

  // From the left, ray k lies k to k + Few pixels beside the line from `enters` to `leaves`.
  template <int Few>
  Vec<T> blended(Ray<Vec<T>> ray, bool reversed, double enters, double leaves) const {
    const Vec<T> lanes = lane_numbers<T>();
    const Index<T> order = floor_index(reversed ? T(W - 1) - lanes : lanes);
    for (Vec<T>* field : {&ray.whole, &ray.rest, &ray.slope, &ray.width})
      *field = shuffle(*field, order);
    const double drift = (leaves - enters) / kStripRows, end = enters + greater(drift, 0.0);
    const double base = floor(end);
    alignas(64) T edges[kStripRows];
    alignas(64) Int<T> windows[kStripRows];
    for (int y = 0; y < kStripRows; y += W) {
      const Vec<T> edge = floored(madd(lanes + T(y), splat(T(drift)), splat(T(end - base))));
      const Index<T> window =
          floor_index(clamp(edge + T(base - 1), splat(T(-kWindow<T>)), splat(T(width))));
      store(edges + y, edge), std::memcpy(windows + y, &window, sizeof window);
    }
    const Vec<T> level = lanes + T(base) - ray.whole;
    Sum<T> sum;
    const T* pixels = row(0);
    for (int y = 0; y < kStripRows; ++y, pixels += stride_) {
      const Crossing<T> at(ray, y);
      const Vec<T> beside = at.edge - edges[y];
      const T* const window = pixels + windows[y];
      Vec<T> left = load(window), right = load(window + 1), next = right;
      for (int k = 1; k <= Few; ++k) {
        const auto farther = beside >= level + T(k);
        left = farther ? next : left, next = load(window + k + 1), right = farther ? next : right;
      }
      sum.add(left, right, at.in_right);
    }
    return shuffle(sum.total(1 / ray.width), order);
  }

  Vec<T> looked_up(const Ray<Vec<T>>& ray, const Bounds& bounds) const {
    constexpr int kStep = kWindow<T> / 4;
    const Index<T> origin = floor_index(ray.whole) - 1;
    const double drift = (bounds.low_out() - bounds.low_in()) * (double(kStep) / kStripRows);
    const double spread =
        greater(fabs(bounds.last_in - bounds.first_in), fabs(bounds.last_out - bounds.first_out));
    Sum<T> sum;
    if (spread + fabs(drift) + 2 + 2 * kSlack < kWindow<T>) {
      // One window holds all pixels of kStep rows. Fixed point keeps the floor of its left edge off
      // the vector ports.
      constexpr double kOne = 1 << 24;
      int64_t edge = int64_t((bounds.low_in() + lesser(drift, 0.0) - kSlack - 1) * kOne);
      const int64_t edge_step = int64_t(drift * kOne);
      for (int y = 0; y < kStripRows; y += kStep, edge += edge_step) {
        const int64_t first = edge >> 24;
        if (first <= -kWindow<T> || first >= width) continue;
        const T* window = row(y) + first;
        for (int k = 0; k < kStep; ++k, window += stride_) {
          const Crossing<T> at(ray, y + k);
          const Index<T> left = at.step + (origin - Int<T>(first));
          sum.add(lookup(window, left), lookup(window, left + 1), at.in_right);
        }
      }
    } else {
      for (int y = 0; y < kStripRows; ++y) {
        const Crossing<T> at(ray, y);
        const Index<T> left = clamp(at.step + origin, Index<T>{} - 2, Index<T>{} + Int<T>(width));
        sum.add(gather(row(y), left), gather(row(y), left + 1), at.in_right);
      }
    }
    return sum.total(1 / ray.width);
  }

  void fill_block(const T* columns, int rows, int64_t x) {
    constexpr int kSize = W * kStripRows;
    alignas(64) T blocks[2][kSize];
    T* from = blocks[0];
    if (rows < kStripRows || x + W > width) std::fill_n(from, kSize, T{});
    for (int k = 0; k < W && x + k < width; ++k) {
      const T* source = columns + (x + k) * height;
      if (x + k + kAhead < width) {
        for (int y = 0; y < rows; y += 64 / sizeof(T)) prefetch(source + kAhead * height + y);
      }
      if (rows == kStripRows) std::memcpy(from + k * kStripRows, source, kStripRows * sizeof(T));
      if (rows < kStripRows) std::copy_n(source, rows, from + k * kStripRows);
    }
    from = unshuffled<kSize, kStripRows>(from, blocks[1]);
    for (int y = 0; y < kStripRows; ++y) store(row(y) + x, load(from + y * W));
  }

  const int64_t stride_;
  const bool transposed_;
  Buffer<T> pixels_;
};

// The same rows of up to kLanes images, with the slices of a pixel side by side.
template <class T>
class Stack {
 public:
  static constexpr int kSlices = kLanes<T>;
  const int64_t height, width;

  Stack(const TbImages& shape, bool transposed)
      : height(transposed ? shape.columns : shape.rows),
        width(transposed ? shape.rows : shape.columns),
        slices_(int(shape.slices)),
        stride_(row_stride<T>((width + 2 * kPad) * W)),
        transposed_(transposed),
        pixels_(kStripRows * stride_) {}

  void fill(const T* images, int64_t top) {
    constexpr int kBlock = 64;  // of columns: its part of the stack stays in cache for all slices
    const int rows = int(lesser<int64_t>(kStripRows, height - top));
    for (int y = rows; y < kStripRows; ++y) std::fill_n(row(y), width * W, T{});
    for (int64_t begin = 0; begin < width; begin += transposed_ ? 1 : kBlock) {
      for (int y = 0; y < (transposed_ ? 1 : rows); ++y) {
        for (int s = 0; s < slices_; ++s) {
          const T* image = images + s * height * width;
          T* to = row(y) + begin * W + s;
          if (transposed_) {
            const T* column = image + begin * height + top;
            if (begin + 4 < width)
              prefetch(column + 4 * height), prefetch(column + 4 * height + rows - 1);
            for (int k = 0; k < rows; ++k) to[k * stride_] = column[k];
          } else {
            const T* from = image + (top + y) * width + begin;
            for (int k = 0, n = int(lesser<int64_t>(kBlock, width - begin)); k < n; ++k)
              to[k * W] = from[k];
          }
        }
      }
    }
  }

  // Adds the first `count` rays' sums to `sums`, with the slices of a ray side by side.
  void trace(const Ray<Vec<T>>& ray, const Bounds&, T* sums, int count) const {
    constexpr int kAbreast = W < 4 ? W : 4;  // independent sums hide the latency of each
    alignas(64) Int<T> offsets[kStripRows][W];
    alignas(64) T in_right[kStripRows][W], inverse_widths[W];
    const Index<T> origin = floor_index(ray.whole) - 1;
    for (int y = 0; y < kStripRows; ++y) {
      const Crossing<T> at(ray, y);
      const Index<T> offset =
          clamp(at.step + origin, Index<T>{} - kPad, Index<T>{} + Int<T>(width)) * W;
      std::memcpy(offsets[y], &offset, sizeof offset);
      store(in_right[y], at.in_right);
    }
    store(inverse_widths, 1 / ray.width);
    // The next rays' pixels are beside these, in more rows than the hardware follows.
    const int64_t ahead = offsets[0][W - 1] - offsets[0][0];
    for (int first = 0; first < count; first += kAbreast) {
      Sum<T> sum[kAbreast];
      const T* pixels = row(0);
      for (int y = 0; y < kStripRows; ++y, pixels += stride_) {
        for (int k = 0; k < kAbreast; ++k) {
          const T* left = pixels + offsets[y][first + k];
          if (k % (64 / sizeof(Vec<T>)) == 0) prefetch<true>(left + ahead);
          sum[k].add(load(left), load(left + W), splat(in_right[y][first + k]));
        }
      }
      for (int k = 0; k < kAbreast; ++k) {
        T* to = sums + (first + k) * W;
        if (first + k < count) store(to, load(to) + sum[k].total(splat(inverse_widths[first + k])));
      }
    }
  }

 private:
  static constexpr int W = kLanes<T>, kPad = 2;
  T* row(int y) const { return pixels_.data() + y * stride_ + kPad * W; }

  const int slices_;
  const int64_t stride_;
  const bool transposed_;
  Buffer<T> pixels_;
};

}  // namespace tb
