// Total variation with backward differences: its value, and repeated subgradient steps.
#pragma once

#include <algorithm>
#include <limits>

#include "simd.h"
#include "tasks.h"

namespace tb {

// One over a gradient's length, given its square, and zero where it vanishes.
template <class T>
Vec<T> inverse_length(Vec<T> square) {
  return square >= std::numeric_limits<T>::min() ? inverse_root(square) : Vec<T>{};
}

// Consecutive rows of one image, each with its left neighbour at index -1.
template <class T>
class Band {
 public:
  Band(int64_t capacity, int64_t columns, bool periodic)
      : columns_(columns),
        stride_(row_stride<T>(columns + 3 * W)),
        periodic_(periodic),
        data_((capacity + 2) * stride_) {}

  T* row(int64_t y) const { return data_.data() + (y + 2) * stride_ + W; }

  void set_row(int64_t y, const T* pixels) const {
    std::copy_n(pixels, columns_, row(y));
    wrap(row(y));
  }

  // One step, in place, on rows [begin, end) as if they were a whole image with reflecting top and
  // bottom. Where they are not, one more row at that side is wrong afterwards.
  void step(int64_t begin, int64_t end, T length) const {
    T *const down = row(-2), *const across = row(-1);  // the unit gradient of the row in hand
    for (int64_t y = begin - 1; y < end; ++y) {
      T* const here = row(greater(y, begin));
      const T* const below = row(lesser(y + 1, end - 1));
      const T factor = y < begin ? 0 : length;  // the first pass only fills the unit gradient
      for (int64_t x = 0; x < columns_; x += W) {
        const Vec<T> pixel = load(here + x), next = load(below + x);
        const Vec<T> dy = next - pixel, dx = next - load(below + x - 1);
        const Vec<T> inverse = inverse_length<T>(madd(dy, dy, dx * dx)), next_down = dy * inverse;
        const Vec<T> subgradient =
            (load(down + x) - next_down) + (load(across + x) - load(across + x + 1));
        if (y >= begin) store(here + x, pixel - factor * subgradient);
        store(down + x, next_down);
        store(across + x, dx * inverse);
      }
      across[columns_] = periodic_ ? across[0] : 0;
      wrap(here);
    }
  }

  // Of row y. Row `before` is the same row of the slice before, or y itself if there is none.
  double variation(int64_t y, int64_t before) const {
    const T *here = row(y), *above = row(y - 1), *last = row(before);
    Vec<T> sums{};
    for (int64_t x = 0; x < columns_; x += W) {
      const Vec<T> dy = load(here + x) - load(above + x), dx = load(here + x) - load(here + x - 1);
      const Vec<T> dz = load(here + x) - load(last + x);
      const Vec<T> square = madd(dz, dz, madd(dy, dy, dx * dx));
      const Vec<T> norm = square * inverse_length<T>(square);
      sums += lane_numbers<T>() < T(columns_ - x) ? norm : Vec<T>{};
    }
    double total = 0;
    for (int k = 0; k < W; ++k) total += lane(sums, k);
    return total;
  }

 private:
  static constexpr int W = kLanes<T>;
  void wrap(T* pixels) const { pixels[-1] = pixels[periodic_ ? columns_ - 1 : 0]; }

  const int64_t columns_, stride_;
  const bool periodic_;
  Buffer<T> data_;
};

// An image's rows in bands, each with a halo that wraps round a periodic image.
struct Bands {
  const int64_t rows, height, count;
  const bool periodic;

  Bands(int64_t rows, int64_t widest_halo, bool periodic)
      : rows(rows),
        height(lesser(rows, greater<int64_t>(64, 4 * widest_halo))),
        count(ceil_div(rows, height)),
        periodic(periodic) {}

  int64_t first(int64_t band, int64_t halo) const {
    return periodic || band * height > halo ? band * height - halo : 0;
  }
  int64_t past(int64_t band, int64_t halo) const {
    const int64_t end = lesser((band + 1) * height, rows) + halo;
    return periodic ? end : lesser(end, rows);
  }
};

// A band takes all its steps while it is in cache, with a halo of one row for each step, so the
// image passes through memory once however many steps there are.
template <class T>
void variation_steps(const TbContext& context, const TbImages& shape, bool periodic, int64_t steps,
                     double mu, const T* images, T* result) {
  const int64_t rows = shape.rows, columns = shape.columns;
  const Bands bands(rows, steps, periodic);
  run_tasks(context, shape.slices * bands.count, [&](Tasks& tasks) {
    const Band<T> band(bands.height + 2 * steps, columns, periodic);
    for (int64_t task; tasks.take(task);) {
      const int64_t offset = task / bands.count * rows * columns, own = task % bands.count;
      const int64_t origin = bands.first(own, steps);
      for (int64_t y = origin; y < bands.past(own, steps); ++y) {
        band.set_row(y - origin, images + offset + (y % rows + rows) % rows * columns);
      }
      for (int64_t i = 0; i < steps; ++i) {
        band.step(bands.first(own, steps - i) - origin, bands.past(own, steps - i) - origin,
                  T(mu / double(i + 1)));
      }
      for (int64_t y = bands.first(own, 0); y < bands.past(own, 0); ++y) {
        std::copy_n(band.row(y - origin), columns, result + offset + y * columns);
      }
    }
  });
}

// The total variation of each row. Each run of `depth` slices is one volume.
template <class T>
void variation(const TbContext& context, const TbImages& shape, int64_t depth, bool periodic,
               const T* images, double* row_sums) {
  constexpr int64_t kRowsInTask = 32;
  const int64_t rows = shape.rows, all_rows = shape.slices * rows;
  run_tasks(context, ceil_div(all_rows, kRowsInTask), [&](Tasks& tasks) {
    const Band<T> band(3, shape.columns, periodic);
    for (int64_t task; tasks.take(task);) {
      for (int64_t y = task * kRowsInTask; y < lesser((task + 1) * kRowsInTask, all_rows); ++y) {
        const int64_t above = y % rows ? y - 1 : (periodic ? y + rows - 1 : y);
        const bool has_before = y / rows % depth;
        band.set_row(0, images + above * shape.columns);
        band.set_row(1, images + y * shape.columns);
        if (has_before) band.set_row(2, images + (y - rows) * shape.columns);
        row_sums[y] = band.variation(1, has_before ? 2 : 1);
      }
    }
  });
}

}  // namespace tb
