// Backprojection, pixel-driven: a tile of the images stays in cache over all views. It belongs to
// one thread, so there are no atomics and the result is deterministic.
#pragma once

#include <deque>

#include "pillars.h"
#include "tile.h"

namespace tb {

// A tile of V vectors of slices, in which a lane is a slice. One weight then serves them all, with
// no permute, and a pixel's sums stay in registers for several views. Views whose footprints are
// not equal go to plain tiles, to which the sums move meanwhile. A slice gets the same bits as
// there.
template <class T, int V>
class StackedTile {
 public:
  StackedTile(const TbImages& shape, const TbScanner& scanner)
      : shape_(shape),
        scanner_(scanner),
        sums_(kTile * kTile * S),
        lines_(S * kBins),
        tables_(kViews * kBins * S) {
    for (int s = 0; s < S; s += kGroup) plain_.emplace_back(shape, scanner);
  }

  void start(int64_t x0, int64_t y0) {
    x0_ = x0, y0_ = y0, stacked_ = false;
    for (auto& tile : plain_) tile.start(x0, y0);
  }

  void finish(T* images) {
    arrange(false);
    for (int s = 0; s < S; s += kGroup)
      plain_[s / kGroup].finish(images + s * shape_.rows * shape_.columns);
  }

  void add_transposed(const View& view, const T* bins) {
    const int64_t rays = scanner_.views * scanner_.bins;
    arrange(EqualFootprints<T>::serve(view));
    for (int s = 0; s < S && !stacked_; s += kGroup)
      plain_[s / kGroup].add_transposed(view, bins + s * rays);
    EqualFootprints<T>& own = waiting_[count_];
    if (!stacked_ || !own.cast(view, scanner_, x0_, y0_)) return;
    // The next view needs nearly the same bins, in more rows than the hardware follows.
    for (int64_t k = greater<int64_t>(own.first - 16, 0);
         k < lesser(own.first + own.count + 16, scanner_.bins); k += 64 / sizeof(T)) {
      for (int s = 0; s < S; ++s) prefetch(bins + s * rays + scanner_.bins + k);
    }
    for (int s = 0; s < S; ++s)
      copy_window(bins + s * rays, scanner_.bins, own.first, own.count, own.factor,
                  &lines_[s * kBins]);
    transpose(lines_.data(), kBins, &tables_[count_ * kBins * S], S, S, ceil_div(own.count, W) * W);
    if (++count_ == kViews) add_waiting<kViews>(0), count_ = 0;
  }

 private:
  static constexpr int W = kLanes<T>, S = V * W, kViews = 4;
  static constexpr int kBins = (EqualFootprints<T>::kMostBins + W - 1) / W * W;

  // The sums of the W pixels from (x, y) on, for one pixel after another.
  T* sums(int x, int y) const { return &sums_[(x * kTile + y * W) * S]; }

  void arrange(bool stacked) {
    if (stacked == stacked_) return;
    for (int i = 0; i < count_; ++i) add_waiting<1>(i);
    count_ = 0, stacked_ = stacked;
    for (int x = 0; x < kTile; x += W) {
      for (int y = 0; y < kTile; ++y) {
        alignas(64) T by_slice[S * W];
        if (!stacked) transpose(sums(x, y), S, by_slice, W, W, S);
        for (int s = 0; s < S; s += kGroup) {
          T *const plain = plain_[s / kGroup].sums(x, y), *const own = by_slice + s * W;
          std::memcpy(stacked ? own : plain, stacked ? plain : own, kGroup * W * sizeof(T));
        }
        if (stacked) transpose(by_slice, W, sums(x, y), S, S, W);
      }
    }
  }

  template <int Views>
  void add_waiting(int first) {
    const int columns = int(lesser<int64_t>(kTile, shape_.columns - x0_));
    const int rows = int(lesser<int64_t>(kTile, shape_.rows - y0_));
    const T* const tables = tables_.data();
    for (int x = 0; x < columns; x += W) {
      alignas(64) Int<T> places[kTile][Views][W];
      alignas(64) T weights[kTile][Views][2][W];
      for (int v = 0; v < Views; ++v) {
        EqualFootprints<T>& own = waiting_[first + v];
        const auto shape = own.start_column(x);
        for (int y = 0; y < rows; ++y) {
          const auto [at, left, right] = shape.taps(own.feet[y]);
          const Index<T> place = (at + (own.windows[y] + (first + v) * kBins)) * S;
          std::memcpy(places[y][v], &place, sizeof place);
          store(weights[y][v][0], left), store(weights[y][v][1], right);
        }
      }
      T* sum = sums(x, 0);
      for (int y = 0; y < rows; ++y) {
        for (int k = 0; k < W; ++k, sum += S) {
          Vec<T> totals[V];
          for (int i = 0; i < V; ++i) totals[i] = load(sum + i * W);
          for (int v = 0; v < Views; ++v) {
            const T* const bins = tables + places[y][v][k];
            for (int tap = 0; tap < 2; ++tap) {
              const Vec<T> weight = splat(weights[y][v][tap][k]);
              for (int i = 0; i < V; ++i)
                totals[i] = madd(weight, load(bins + tap * S + i * W), totals[i]);
            }
          }
          for (int i = 0; i < V; ++i) store(sum + i * W, totals[i]);
        }
      }
    }
  }

  const TbImages shape_;
  const TbScanner scanner_;
  std::deque<Tile<T, kGroup>> plain_;
  Buffer<T> sums_, lines_, tables_;
  EqualFootprints<T> waiting_[kViews];
  int64_t x0_ = 0, y0_ = 0;
  int count_ = 0;
  bool stacked_ = false;
};

enum class Weights { kTransposed, kInterpolated };

// Does as many groups of S slices as are left after `done`, and returns how many slices are done
// then.
template <class Group, int S, Weights Kind, class T>
int64_t backproject_groups(const TbContext& context, const TbImages& shape,
                           const TbScanner& scanner, const T* sinograms, T* images, int64_t done) {
  const int64_t across = ceil_div(shape.columns, kTile), down = ceil_div(shape.rows, kTile);
  const int64_t groups = (shape.slices - done) / S;
  if (groups == 0) return done;
  run_tasks(context, groups * across * down, [&](Tasks& tasks) {
    Group tile(shape, scanner);
    for (int64_t task; tasks.take(task);) {
      const int64_t slice = done + task / (across * down) * S;
      tile.start(task % across * kTile, task / across % down * kTile);
      for (int64_t v = 0; v < scanner.views; ++v) {
        const View view = reinterpret_cast<const View*>(scanner.matrices)[v];
        const T* bins = sinograms + (slice * scanner.views + v) * scanner.bins;
        if constexpr (Kind == Weights::kTransposed) tile.add_transposed(view, bins);
        if constexpr (Kind == Weights::kInterpolated) tile.add_interpolated(view, bins);
      }
      tile.finish(images + slice * shape.rows * shape.columns);
    }
  });
  return done + groups * S;
}

template <Weights Kind, class T>
void backproject(const TbContext& context, const TbImages& shape, const TbScanner& scanner,
                 const T* sinograms, T* images) {
  constexpr int W = kLanes<T>;
  constexpr int64_t kLeastViews = 24;  // which repay moving the sums between the two layouts
  int64_t done = 0;
  if constexpr (Kind == Weights::kTransposed && W >= 8) {
    const int64_t tiles = ceil_div(shape.columns, kTile) * ceil_div(shape.rows, kTile);
    const View* const views = reinterpret_cast<const View*>(scanner.matrices);
    const auto equal = std::count_if(views, views + scanner.views, EqualFootprints<T>::serve);
    if (equal >= kLeastViews && tiles * (shape.slices / 16) >= context.threads) {
      done = backproject_groups<StackedTile<T, 16 / W>, 16, Kind>(context, shape, scanner,
                                                                  sinograms, images, done);
    }
  }
  done = backproject_groups<Tile<T, kGroup>, kGroup, Kind>(context, shape, scanner, sinograms,
                                                           images, done);
  backproject_groups<Tile<T, 1>, 1, Kind>(context, shape, scanner, sinograms, images, done);
}

}  // namespace tb
