// Interpolating an image's spectrum along lines through its origin, and the transpose.
//
// The spectrum is the half that a real FFT gives, with real and imaginary parts side by side.
// Weights are made on the fly: as a table they would be forty times as large as the sinogram.
#pragma once

#include <algorithm>

#include "simd.h"
#include "tasks.h"

namespace tb {

// The grid points round one sample, and their weights.
template <class T>
class Stencil {
 public:
  Stencil(const TbImages& shape, const TbGridding& gridding)
      : rows_(shape.rows),
        columns_(shape.columns),
        taps_(int(gridding.taps)),
        phases_(double(gridding.phases)),
        period_(double(2 * (shape.columns - 1))),
        kernel_(static_cast<const T*>(gridding.kernel)) {}

  // Returns -1 if the place lies in the other half, so that it stands for its conjugate, or else 1.
  T move_to(double across, double down) {
    if (fabs(across) > period_ / 2) across -= period_ * rint(across / period_);
    const double side = across < 0 ? -1 : 1;
    column_ = weigh(across * side, column_weights_);
    row_ = weigh(down * side, row_weights_);
    if (row_ < 0) row_ += rows_;
    if (row_ < 0 || row_ >= rows_) row_ = wrapped(row_);
    return T(side);
  }

  void sample(const T* spectrum, T* value) const {
    value[0] = value[1] = 0;
    if (!is_inside()) {
      return for_each_point([&](int64_t at, T weight, T side) {
        value[0] += weight * spectrum[at], value[1] += weight * side * spectrum[at + 1];
      });
    }
    Vec<T> sums[kVectors] = {};
    const T* row = spectrum + 2 * (row_ * columns_ + column_);
    for (int i = 0; i < taps_; ++i, row += 2 * columns_) {
      const Vec<T> weight = splat(row_weights_[2 * i]);
      for (int k = 0; k < kVectors; ++k) sums[k] = madd(weight, load(row + k * W), sums[k]);
    }
    Vec<T> totals[kParts] = {};
    for (int k = 0; k < kVectors; ++k)
      totals[k % kParts] += sums[k] * load(column_weights_ + k * W);
    for (int k = 0; k < kParts * W; ++k) value[k % 2] += lane(totals[k / W], k % W);
  }

  void spread(T real, T imaginary, T* spectrum) const {
    if (!is_inside()) {
      return for_each_point([&](int64_t at, T weight, T side) {
        spectrum[at] += weight * real, spectrum[at + 1] += weight * side * imaginary;
      });
    }
    Vec<T> shares[kVectors];
    for (int k = 0; k < kVectors; ++k) {
      const auto odd = fraction((lane_numbers<T>() + T(k * W)) * T(0.5)) > 0;
      shares[k] = (odd ? splat(imaginary) : splat(real)) * load(column_weights_ + k * W);
    }
    T* row = spectrum + 2 * (row_ * columns_ + column_);
    for (int i = 0; i < taps_; ++i, row += 2 * columns_) {
      const Vec<T> weight = splat(row_weights_[2 * i]);
      for (int k = 0; k < kVectors; ++k) {
        store(row + k * W, madd(weight, shares[k], load(row + k * W)));
      }
    }
  }

 private:
  static constexpr int W = kLanes<T>, kWidth = 2 * kTbMostTaps;
  static constexpr int kVectors = kWidth / W, kParts = W == 1 ? 2 : 1;

  // Fills in the weights, each twice, and returns the first grid point.
  int64_t weigh(double place, T* weights) const {
    const double start = place - 0.5 * taps_, first = ceil(start);
    const double phase = (first - start) * phases_;
    const T* entry = kernel_ + int64_t(phase) * kWidth;
    const Vec<T> share = splat(T(phase - double(int64_t(phase))));
    for (int k = 0; k < kWidth; k += W) {
      const Vec<T> before = load(entry + k);
      store(weights + k, madd(share, load(entry + kWidth + k) - before, before));
    }
    return int64_t(first);
  }

  int64_t wrapped(int64_t row) const { return (row % rows_ + rows_) % rows_; }
  bool is_inside() const {
    return column_ >= 0 && column_ + kTbMostTaps <= columns_ && row_ + taps_ <= rows_;
  }

  // Beyond the first and last columns, a point is the conjugate of the one opposite.
  template <class Body>
  void for_each_point(Body body) const {
    for (int i = 0; i < taps_; ++i) {
      const int64_t row = row_ + i - (row_ + i < rows_ ? 0 : rows_);
      for (int k = 0; k < taps_; ++k) {
        const int64_t column = column_ + k;
        const int64_t own = column < 0 ? -column : lesser(column, 2 * (columns_ - 1) - column);
        const int64_t at = (own == column || row == 0 ? row : rows_ - row) * columns_ + own;
        body(2 * at, row_weights_[2 * i] * column_weights_[2 * k], own == column ? T(1) : T(-1));
      }
    }
  }

  alignas(64) T column_weights_[kWidth], row_weights_[kWidth];
  const int64_t rows_, columns_;
  const int taps_;
  const double phases_, period_;
  const T* const kernel_;
  int64_t row_ = 0, column_ = 0;
};

// Calls body(stencil, side, factor, offset of the slice's spectrum, offset of the sample) for every
// `stride`-th ring of frequencies. A ring stays in cache from one view to the next.
template <class T, class Body>
void for_each_sample(const TbContext& context, const TbImages& shape, const TbGridding& gridding,
                     int64_t first_ring, int64_t stride, Body body) {
  const int64_t count = gridding.frequencies;
  const int64_t rings = ceil_div(ceil_div(count, gridding.ring) - first_ring, stride);
  run_tasks(context, shape.slices * rings, [&](Tasks& tasks) {
    Stencil<T> stencil(shape, gridding);
    for (int64_t task; tasks.take(task);) {
      const int64_t slice = task / rings;
      const int64_t begin = (first_ring + task % rings * stride) * gridding.ring;
      for (int64_t v = 0; v < gridding.views; ++v) {
        const double across = gridding.steps[2 * v], down = gridding.steps[2 * v + 1];
        for (int64_t j = begin; j < lesser(begin + gridding.ring, count); ++j) {
          const T side = stencil.move_to(across * double(j), down * double(j));
          body(stencil, side, static_cast<const T*>(gridding.factors) + 2 * (v * count + j),
               2 * slice * shape.rows * shape.columns,
               2 * ((slice * gridding.views + v) * count + j));
        }
      }
    }
  });
}

template <class T>
void sample_spectra(const TbContext& context, const TbImages& shape, const TbGridding& gridding,
                    const T* spectra, T* samples) {
  for_each_sample<T>(context, shape, gridding, 0, 1,
                     [&](const auto& stencil, T side, const T* factor, int64_t grid, int64_t at) {
                       T value[2];
                       stencil.sample(spectra + grid, value);
                       samples[at] = value[0] * factor[0] - side * value[1] * factor[1];
                       samples[at + 1] = value[0] * factor[1] + side * value[1] * factor[0];
                     });
}

// Rings two apart share no grid point, so the even ones and then the odd ones need no atomics.
template <class T>
void spread_samples(const TbContext& context, const TbImages& shape, const TbGridding& gridding,
                    const T* samples, T* spectra) {
  for (const int parity : {0, 1}) {
    for_each_sample<T>(context, shape, gridding, parity, 2,
                       [&](const auto& stencil, T side, const T* factor, int64_t grid, int64_t at) {
                         const T real = samples[at], imaginary = samples[at + 1];
                         stencil.spread(real * factor[0] + imaginary * factor[1],
                                        side * (imaginary * factor[0] - real * factor[1]),
                                        spectra + grid);
                       });
  }
}

}  // namespace tb
