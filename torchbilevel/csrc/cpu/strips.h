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

// Where the leftmost and rightmost rays of a bundle enter and leave the strip.
struct Bounds {
  double low_in, high_in, low_out, high_out;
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

// In row y, each ray lies in the pixel `left` and, for `in_right` of its width, in the next.
template <class T>
struct Crossing {
  Index<T> left;
  Vec<T> in_right;

  // `origin` is the floor of ray.whole, less one, from wherever `left` is to be counted.
  Crossing(const Ray<Vec<T>>& ray, Index<T> origin, int y) {
    const Vec<T> end = madd(ray.slope, splat(kRowNumbers<T>.at[y]), ray.rest);
    left = floor_index(end) + origin, in_right = lesser(fraction(end), ray.width);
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
    constexpr int kStep = kWindow<T> / 4;
    constexpr double kSlack = 1e-3;  // covers rounding in T
    const Index<T> origin = floor_index(ray.whole) - 1;
    const double drift = (bounds.low_out - bounds.low_in) * (double(kStep) / kStripRows);
    const double spread = greater(bounds.high_in - bounds.low_in, bounds.high_out - bounds.low_out);
    Sum<T> sum;
    if (spread + fabs(drift) + 2 + 2 * kSlack < kWindow<T>) {
      // One window holds all pixels of kStep rows. Fixed point keeps the floor of its left edge off
      // the vector ports.
      constexpr double kOne = 1 << 24;
      int64_t edge = int64_t((bounds.low_in + lesser(drift, 0.0) - kSlack - 1) * kOne);
      const int64_t edge_step = int64_t(drift * kOne);
      for (int y = 0; y < kStripRows; y += kStep, edge += edge_step) {
        const int64_t left = edge >> 24;
        if (left <= -kWindow<T> || left >= width) continue;
        const T* window = row(y) + left;
        for (int k = 0; k < kStep; ++k, window += stride_) {
          const Crossing<T> at(ray, origin - Int<T>(left), y + k);
          sum.add(lookup(window, at.left), lookup(window, at.left + 1), at.in_right);
        }
      }
    } else {
      for (int y = 0; y < kStripRows; ++y) {
        const Crossing<T> at(ray, origin, y);
        const Index<T> left = clamp(at.left, Index<T>{} - 2, Index<T>{} + Int<T>(width));
        sum.add(gather(row(y), left), gather(row(y), left + 1), at.in_right);
      }
    }
    const Vec<T> total = sum.total(1 / ray.width);
    if (count == W) return store(sums, load(sums) + total);
    for (int k = 0; k < count; ++k) sums[k] += lane(total, k);
  }

 private:
  static constexpr int W = kLanes<T>;
  static constexpr int kAhead = 32;  // the hardware does not prefetch down a column

  T* row(int y) const { return pixels_.data() + y * stride_ + kWindow<T>; }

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
      const Crossing<T> at(ray, origin, y);
      const Index<T> offset = clamp(at.left, Index<T>{} - kPad, Index<T>{} + Int<T>(width)) * W;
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
