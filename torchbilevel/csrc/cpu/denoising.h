// The proximal map of total variation, by projected gradient steps on its dual (Chambolle, 2005).
//
// The dual is a field of vectors no longer than 1, one array for each axis. With D the backward
// differences, a step is x = clamp(noisy - weight Dᵀ dual), dual = shorten(dual + rate D x).
#pragma once

#include "variation.h"

namespace tb {

// Consecutive rows of an image and of its dual.
template <class T>
class DualBand {
 public:
  const Band<T> noisy, down, across;

  DualBand(int64_t capacity, int64_t columns, const TbDenoising& job)
      : noisy(capacity, columns, job.periodic),
        down(capacity + 1, columns, job.periodic),
        across(capacity, columns, job.periodic),
        columns_(columns),
        job_(job) {}

  // Row y of x. It reads the dual of rows y and y + 1.
  void estimate(int64_t y, T* x) const {
    const T *const given = noisy.row(y), *const here = down.row(y), *const below = down.row(y + 1);
    T* const side = across.row(y);
    side[columns_] = side[0];  // which is zero unless the image is periodic
    const Vec<T> weight = splat(T(-job_.weight));
    const Vec<T> low = splat(T(job_.low)), high = splat(T(job_.high));
    for (int64_t k = 0; k < columns_; k += W) {
      const Vec<T> outflow =
          (load(here + k) - load(below + k)) + (load(side + k) - load(side + k + 1));
      store(x + k, clamp(madd(weight, outflow, load(given + k)), low, high));
    }
    x[-1] = x[job_.periodic ? columns_ - 1 : 0];
  }

  // One step, in place, on rows [begin, end). At a side that is not the image's own, one more row
  // is wrong afterwards.
  void step(int64_t begin, int64_t end) const {
    const Vec<T> rate = splat(T(job_.rate / job_.weight)), one = splat(T(1));
    for (int64_t y = begin; y < end; ++y) {
      T* const x = noisy.row(-1 - y % 2);
      const T* const above = y == begin ? x : noisy.row(-2 + y % 2);
      T *const dual_down = down.row(y), *const dual_across = across.row(y);
      estimate(y, x);
      for (int64_t k = 0; k < columns_; k += W) {
        const Vec<T> pixel = load(x + k);
        const Vec<T> a = madd(rate, pixel - load(above + k), load(dual_down + k));
        const Vec<T> b = madd(rate, pixel - load(x + k - 1), load(dual_across + k));
        const Vec<T> shortening = inverse_root(greater(madd(a, a, b * b), one));
        store(dual_down + k, a * shortening), store(dual_across + k, b * shortening);
      }
    }
  }

 private:
  static constexpr int W = kLanes<T>;
  const int64_t columns_;
  const TbDenoising job_;
};

// As in variation_steps, a band takes all its steps while it is in cache.
template <class T>
void denoise(const TbContext& context, const TbImages& shape, const TbDenoising& job,
             const T* images, T* result) {
  const int64_t rows = shape.rows, columns = shape.columns, all = shape.slices * rows * columns;
  const int64_t halo = job.steps + 1;
  const Bands bands(rows, halo, job.periodic);
  const T* const dual = static_cast<const T*>(job.dual);
  T* const new_dual = static_cast<T*>(job.new_dual);
  run_tasks(context, shape.slices * bands.count, [&](Tasks& tasks) {
    const DualBand<T> band(bands.height + 2 * halo, columns, job);
    for (int64_t task; tasks.take(task);) {
      const int64_t offset = task / bands.count * rows * columns, i = task % bands.count;
      const int64_t origin = bands.first(i, halo), end = bands.past(i, halo);
      for (int64_t y = origin; y < end; ++y) {
        const int64_t at = offset + (y % rows + rows) % rows * columns;
        band.noisy.set_row(y - origin, images + at);
        band.down.set_row(y - origin, dual + at);
        band.across.set_row(y - origin, dual + all + at);
      }
      std::fill_n(band.down.row(end - origin), columns, T{});
      for (int64_t left = halo; left > 1; --left) {
        band.step(bands.first(i, left) - origin, bands.past(i, left) - origin);
      }
      for (int64_t y = bands.first(i, 0); y < bands.past(i, 0); ++y) {
        const int64_t at = offset + y * columns;
        band.estimate(y - origin, band.noisy.row(-1));
        std::copy_n(band.noisy.row(-1), columns, result + at);
        std::copy_n(band.down.row(y - origin), columns, new_dual + at);
        std::copy_n(band.across.row(y - origin), columns, new_dual + all + at);
      }
    }
  });
}

}  // namespace tb
