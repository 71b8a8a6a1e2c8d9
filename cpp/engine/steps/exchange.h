// The steps by which atoms learn of each other, across threads and ranks.
#pragma once

#include "engine/assembly.h"

namespace torchmlip {

// A tile's own rows in a buffer that has ghosts.
template <class T, class Number>
RowView<Number> own_rows(const Tile<T>& tile, Number* all, int list, int64_t width) {
  if (list < 0) return {all, halo_stride<T>(width), tile.atoms};
  return {all, width, tile.system.lists[list].slot_of_row + tile.first_row(list)};
}

// The inputs side by side, with rows for the ghosts too. The rows of a list go to its slots.
template <class T>
class HaloStep final : public Step<T> {
 public:
  HaloStep(Assembly<T>& assembly, const Json& fields) {
    for (const std::string& name : fields["inputs"].texts()) {
      const Buffer input = assembly.read_alike(*this, name);
      require(input.rows.is_tiled(), "'", name, "' has the wrong kind of rows");
      width_ += widths_.emplace_back(input.width);
    }
    if (const int list = this->signature.list; list >= 0) {
      rows_ = {RowsFor::kSlot, list};
      assembly.lists[list].has_slots = true;
    }
    assembly.write(*this, fields["output"].text(), rows_, width_);
    this->signature.ends_stage = true;
  }

  void start(System<T>& system) override { stride_ = system.stride_of(rows_, width_); }

  void start_forward(const Tile<T>& tile) override {
    if (rows_.list < 0) return;
    tile.system.backend.clear(this->output(tile), tile.system.owned * stride_ * sizeof(T));
  }

  void forward(const Tile<T>& tile) const override {
    T* to = this->output(tile);
    for (size_t k = 0; k < widths_.size(); to += widths_[k++]) {
      tile.copy(
          {{this->input(tile, k), widths_[k]}, own_rows(tile, to, rows_.list, width_), widths_[k]});
    }
  }

  void finish_forward(const Tile<T>& tile) override {
    const System<T>& system = tile.system;
    if (!system.exchange) return;
    system.backend.fill_ghosts(*system.exchange, rows(this->output(tile)), system.border);
  }

  void start_backward(const Tile<T>& tile) override {
    const System<T>& system = tile.system;
    total_ = this->grad_output(tile);
    if (!system.exchange) return;
    system.backend.sum_into_owners(*system.exchange, rows(total_), system.border);
  }

  void backward(const Tile<T>& tile) const override {
    const T* from = total_;
    for (size_t k = 0; k < widths_.size(); from += widths_[k++]) {
      if (T* gradient = this->grad_input(tile, k)) {
        tile.copy({own_rows(tile, from, rows_.list, width_),
                   {gradient, widths_[k]},
                   widths_[k],
                   this->adds(k)});
      }
    }
  }

 private:
  Rows rows(T* data) const {
    return {data, rows_.list < 0 ? width_ : stride_, stride_, std::is_same_v<T, double>};
  }

  RowsFor rows_ = RowsFor::kAll;
  std::vector<int64_t> widths_;
  int64_t width_ = 0, stride_ = 0;
  T* total_ = nullptr;
};

// What a halo was made of. Later stages read this, so that the rows are not kept twice.
template <class T>
class OwnRowsStep final : public Step<T> {
 public:
  OwnRowsStep(Assembly<T>& assembly, const Json& fields) {
    const Buffer input = assembly.read(*this, fields["input"].text());
    require(input.rows.has_ghosts(), "'", input.name, "' has the wrong kind of rows");
    const int list = this->signature.list = input.rows.list;
    const RowsFor rows = list < 0 ? RowsFor::kOwned : RowsFor{RowsFor::kListed, list};
    assembly.write(*this, fields["output"].text(), rows, width_ = input.width);
    this->signature.inputs[0].is_partial = this->signature.is_cheap = true;
  }

  void forward(const Tile<T>& tile) const override {
    tile.system.step_kernels.move_rows(
        {own(tile, this->input(tile)), {this->output(tile), width_}, width_}, tile.launch);
  }
  void backward(const Tile<T>& tile) const override {
    tile.system.step_kernels.move_rows(
        {{this->grad_output(tile), width_}, own(tile, this->grad_input(tile)), width_, true},
        tile.launch);
  }

 private:
  template <class Number>
  RowView<Number> own(const Tile<T>& tile, Number* all) const {
    return own_rows(tile, all, this->signature.list, width_);
  }

  int64_t width_;
};

// The sum of rows over all atoms, threads and ranks, in float64.
template <class T>
class GlobalSum {
 public:
  void start(System<T>& system, int64_t width) {
    width_ = width;
    sums_ = system.memory.template take<double>(system.threads * width);
    system.backend.clear(sums_, system.threads * width * sizeof(double));
  }

  void add(const Tile<T>& tile, const T* rows) const {
    tile.system.step_kernels.sum_rows(rows, width_, tile.launch, sums_ + tile.thread * width_);
  }

  // Writes the sum or the mean to the structure's row `to`, and returns what it divided by.
  double finish(const Tile<T>& tile, bool as_mean, T* to, bool add) const {
    const System<T>& system = tile.system;
    const bool is_whole = system.threads == 1 && !system.exchange;  // then a device need not wait
    const double atoms = is_whole ? double(system.owned) : gather(system);
    const double divisor = as_mean ? std::max(atoms, 1.0) : 1;
    system.step_kernels.round_sums({sums_, 1 / divisor, to, width_, add}, tile.launch);
    return divisor;
  }

 private:
  // Leaves the total in the first thread's sums, and returns the number of all atoms.
  double gather(const System<T>& system) const {
    const int64_t count = system.threads * width_;
    const auto* own =
        static_cast<const double*>(system.backend.download(sums_, count * sizeof(double)));
    system.backend.wait();
    std::vector<double> sums(width_ + 1);
    for (int64_t i = 0; i < count; ++i) sums[i % width_] += own[i];
    sums[width_] = double(system.owned);
    if (system.exchange) system.exchange->sum_over_ranks(sums.data(), width_ + 1);
    system.backend.upload(sums_, {{sums.data(), width_ * sizeof(double)}});
    return sums[width_];
  }

  int64_t width_ = 0;
  double* sums_ = nullptr;
};

// From the atoms' rows to the structure's.
template <class T>
class MeanStep final : public Step<T> {
 public:
  MeanStep(Assembly<T>& assembly, const Json& fields)
      : width_(assembly.read(*this, fields["input"].text(), RowsFor::kOwned).width) {
    assembly.write(*this, fields["output"].text(), RowsFor::kStructure, width_);
    this->signature.ends_stage = this->signature.sums_over_atoms = true;
  }

  void start(System<T>& system) override { sum_.start(system, width_); }
  void forward(const Tile<T>& tile) const override { sum_.add(tile, this->input(tile)); }
  void finish_forward(const Tile<T>& tile) override {
    per_atom_ = T(1 / sum_.finish(tile, true, this->output(tile), false));
  }
  void backward(const Tile<T>& tile) const override {
    tile.copy({{this->grad_output(tile), 0},
               {this->grad_input(tile), width_},
               width_,
               this->adds(),
               per_atom_});
  }

 private:
  const int64_t width_;
  GlobalSum<T> sum_;
  T per_atom_ = 0;
};

// From the structure's row to the atoms'. Every rank's atoms use it, so its gradient is a sum over
// ranks too.
template <class T>
class BroadcastStep final : public Step<T> {
 public:
  BroadcastStep(Assembly<T>& assembly, const Json& fields)
      : width_(assembly.read(*this, fields["input"].text(), RowsFor::kStructure).width) {
    assembly.write(*this, fields["output"].text(), RowsFor::kOwned, width_);
    this->signature.is_cheap = this->signature.sums_over_atoms = true;
  }

  void start(System<T>& system) override { sum_.start(system, width_); }
  void forward(const Tile<T>& tile) const override {
    tile.copy({{this->input(tile), 0}, {this->output(tile), width_}, width_});
  }
  void backward(const Tile<T>& tile) const override { sum_.add(tile, this->grad_output(tile)); }
  void finish_backward(const Tile<T>& tile) override {
    sum_.finish(tile, false, this->grad_input(tile), this->adds());
  }

 private:
  const int64_t width_;
  GlobalSum<T> sum_;
};

}  // namespace torchmlip
