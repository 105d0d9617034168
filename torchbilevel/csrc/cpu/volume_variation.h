// Total variation across slices too: subgradient steps, and steps toward its prox.
//
// A band of rows passes through the cache once, a slice at a time. Each step follows one slice
// behind the step before it, so only a few slices are held however many there are.
#pragma once

#include <deque>

#include "variation.h"

namespace tb {

template <class T>
Vec<T> squared_norm(Vec<T> a, Vec<T> b, Vec<T> c) {
  return madd(a, a, madd(b, b, c * c));
}

// A band's rows in the last few slices that have arrived.
template <class T>
class Ring {
 public:
  Ring(int64_t count, int64_t capacity, int64_t columns, bool periodic) {
    for (int64_t i = 0; i < count; ++i) bands_.emplace_back(capacity, columns, periodic);
  }
  const Band<T>& operator[](int64_t slice) const { return bands_[slice % bands_.size()]; }

 private:
  std::deque<Band<T>> bands_;
};

// One task's share of the volumes: a band of rows in a run of slices, each with its halo.
struct Block {
  const TbImages shape;
  int64_t top, bottom, first_row, past_row;         // rows with the halo, and without
  int64_t begin, end, first_slice, past_slice, at;  // the same for slices; the volume's first

  static int64_t runs(const TbImages& shape, int64_t halo) {
    return ceil_div(shape.slices, greater<int64_t>(128, 8 * halo));
  }
  static int64_t count(const TbImages& shape, int64_t volumes, int64_t halo) {
    return volumes * runs(shape, halo) * Bands(shape.rows, halo, false).count;
  }

  Block(const TbImages& shape, int64_t halo, bool periodic, int64_t task) : shape(shape) {
    const Bands bands(shape.rows, halo, periodic);
    const int64_t band = task % bands.count, parts = runs(shape, halo);
    const int64_t run = task / bands.count % parts;
    top = bands.first(band, halo), bottom = bands.past(band, halo);
    first_row = bands.first(band, 0), past_row = bands.past(band, 0);
    first_slice = shape.slices * run / parts, past_slice = shape.slices * (run + 1) / parts;
    begin = greater<int64_t>(first_slice - halo, 0), end = lesser(past_slice + halo, shape.slices);
    at = task / bands.count / parts * shape.slices;
  }

  int64_t rows() const { return bottom - top; }
  int64_t offset(int64_t z, int64_t y) const {
    return ((at + z) * shape.rows + (y % shape.rows + shape.rows) % shape.rows) * shape.columns;
  }
  template <class T>
  void read(const T* volumes, int64_t z, const Band<T>& band) const {
    for (int64_t y = top; y < bottom; ++y) band.set_row(y - top, volumes + offset(z, y));
  }
  template <class T>
  void write(const Band<T>& band, int64_t z, T* volumes) const {
    for (int64_t y = first_row; z >= first_slice && z < past_slice && y < past_row; ++y)
      std::copy_n(band.row(y - top), shape.columns, volumes + offset(z, y));
  }
};

// Takes the unit gradient of the slice `here`, and with it finishes the step on the one `before`.
// `pending` holds the part of a slice's subgradient that its own unit gradient gives.
template <class T>
void step_slice(const Band<T>* before, const Band<T>* here, const Band<T>& pending, int64_t rows,
                int64_t columns, bool periodic, T length) {
  constexpr int W = kLanes<T>;
  T* const across = pending.row(-2);
  for (int64_t y = 0; y < rows; ++y) {
    T *const own = pending.row(y), *const upper = pending.row(y - 1);
    T* const last = (before ? before : here)->row(y);
    const T *const row = here ? here->row(y) : last, *const above =
                                                         here && y ? here->row(y - 1) : row;
    for (int64_t x = 0; x < columns; x += W) {
      const Vec<T> pixel = load(row + x), previous = load(last + x);
      const Vec<T> dz = pixel - previous, dy = pixel - load(above + x);
      const Vec<T> dx = pixel - load(row + x - 1);
      const Vec<T> inverse = inverse_length<T>(squared_norm<T>(dz, dy, dx));
      if (before) store(last + x, previous - length * (load(own + x) - dz * inverse));
      store(own + x, (dz + dy + dx) * inverse);
      store(upper + x, load(upper + x) - dy * inverse);
      store(across + x, dx * inverse);
    }
    across[columns] = periodic ? across[0] : 0;
    for (int64_t x = 0; x < columns; x += W) store(own + x, load(own + x) - load(across + x + 1));
    last[-1] = last[periodic ? columns - 1 : 0];
  }
}

template <class T>
void volume_variation_steps(const TbContext& context, const TbImages& shape, int64_t count,
                            bool periodic, int64_t steps, double mu, const T* volumes, T* result) {
  const int64_t capacity = Bands(shape.rows, steps, periodic).height + 2 * steps;
  run_tasks(context, Block::count(shape, count, steps), [&](Tasks& tasks) {
    const Ring<T> slices(lesser(steps, shape.slices) + 1, capacity, shape.columns, periodic);
    const Ring<T> pending(lesser(steps, shape.slices + 1), capacity, shape.columns, periodic);
    for (int64_t task; tasks.take(task);) {
      const Block block(shape, steps, periodic, task);
      for (int64_t front = block.begin; front < block.end + steps; ++front) {
        if (front < block.end) block.read(volumes, front, slices[front]);
        for (int64_t i = 0; i < steps; ++i) {
          const int64_t z = front - i;
          if (z < block.begin || z > block.end) continue;
          step_slice(z > block.begin ? &slices[z - 1] : nullptr,
                     z < block.end ? &slices[z] : nullptr, pending[i], block.rows(), shape.columns,
                     periodic, T(mu / double(i + 1)));
        }
        if (front - steps >= block.begin) block.write(slices[front - steps], front - steps, result);
      }
    }
  });
}

// The last few slices of a noisy volume and of its dual. The steps are those of cpu/denoising.h.
template <class T>
struct DualRings {
  const Ring<T> noisy, deep, down, across, estimates;
  const int64_t columns;
  const TbDenoising job;

  DualRings(int64_t capacity, int64_t columns, const TbDenoising& job)
      : noisy(job.steps + 2, capacity, columns, job.periodic),
        deep(job.steps + 2, capacity, columns, job.periodic),
        down(job.steps + 2, capacity + 1, columns, job.periodic),
        across(job.steps + 2, capacity, columns, job.periodic),
        estimates(job.steps + 1, capacity, columns, job.periodic),
        columns(columns),
        job(job) {}

  // Sets estimates[level] to slice z of x, and below the last level steps that slice's dual.
  void step(int64_t level, int64_t z, bool first, int64_t rows) const {
    constexpr int W = kLanes<T>;
    const Vec<T> weight = splat(T(-job.weight)), rate = splat(T(job.rate / job.weight));
    const Vec<T> low = splat(T(job.low)), high = splat(T(job.high)), one = splat(T(1));
    const Band<T>& estimate = estimates[level];
    T* const rise = estimate.row(-1);
    for (int64_t y = 0; y < rows; ++y) {
      T *const x = estimate.row(y), *const side = across[z].row(y);
      T *const own_deep = deep[z].row(y), *const own_down = down[z].row(y);
      const T *const given = noisy[z].row(y), *const above = y ? estimate.row(y - 1) : x;
      const T *const next_deep = deep[z + 1].row(y), *const next_down = down[z].row(y + 1);
      side[columns] = side[0];  // which is zero unless the image is periodic
      for (int64_t k = 0; k < columns; k += W) {
        const Vec<T> outflow = (load(own_deep + k) - load(next_deep + k)) +
                               (load(own_down + k) - load(next_down + k)) +
                               (load(side + k) - load(side + k + 1));
        const Vec<T> pixel = clamp(madd(weight, outflow, load(given + k)), low, high);
        store(rise + k, first ? Vec<T>{} : pixel - load(x + k)), store(x + k, pixel);
      }
      x[-1] = x[job.periodic ? columns - 1 : 0];
      for (int64_t k = 0; level < job.steps && k < columns; k += W) {
        const Vec<T> pixel = load(x + k), a = madd(rate, load(rise + k), load(own_deep + k));
        const Vec<T> b = madd(rate, pixel - load(above + k), load(own_down + k));
        const Vec<T> c = madd(rate, pixel - load(x + k - 1), load(side + k));
        const Vec<T> shortening = inverse_root(greater(squared_norm<T>(a, b, c), one));
        store(own_deep + k, a * shortening), store(own_down + k, b * shortening);
        store(side + k, c * shortening);
      }
    }
  }
};

template <class T>
void denoise_volumes(const TbContext& context, const TbImages& shape, int64_t count,
                     const TbDenoising& job, const T* volumes, T* result) {
  const int64_t halo = job.steps + 1, all = count * shape.slices * shape.rows * shape.columns;
  const T* const dual = static_cast<const T*>(job.dual);
  T* const new_dual = static_cast<T*>(job.new_dual);
  run_tasks(context, Block::count(shape, count, halo), [&](Tasks& tasks) {
    const DualRings<T> rings(Bands(shape.rows, halo, job.periodic).height + 2 * halo, shape.columns,
                             job);
    const Ring<T>* const parts[] = {&rings.deep, &rings.down, &rings.across};
    for (int64_t task; tasks.take(task);) {
      const Block block(shape, halo, job.periodic, task);
      for (int64_t front = block.begin; front < block.end + halo; ++front) {
        if (front < block.end) {
          block.read(volumes, front, rings.noisy[front]);
          for (int i = 0; i < 3; ++i) block.read(dual + i * all, front, (*parts[i])[front]);
          std::fill_n(rings.down[front].row(block.rows()), shape.columns, T{});
        }
        for (int64_t y = 0; front == block.end && y < block.rows(); ++y)
          std::fill_n(rings.deep[front].row(y), shape.columns, T{});
        for (int64_t level = 0; level < halo; ++level) {
          const int64_t z = front - 1 - level;
          if (z >= block.begin && z < block.end)
            rings.step(level, z, z == block.begin, block.rows());
        }
        if (const int64_t z = front - halo; z >= block.begin) {
          block.write(rings.estimates[job.steps], z, result);
          for (int i = 0; i < 3; ++i) block.write((*parts[i])[z], z, new_dual + i * all);
        }
      }
    }
  });
}

}  // namespace tb
