// The steps that make a list, and move rows between it and the atoms.
#pragma once

#include "engine/assembly.h"

namespace torchmlip {

template <class T>
void add_list(Assembly<T>& assembly, const Json& fields) {
  const std::string& name = fields["name"].text();
  require(!std::ranges::count(assembly.lists, name, &ListPlan::name), "there are two of that name");
  require(!assembly.has_cap, "it cannot follow a neighbour cap");
  const std::vector<double>& radii =
      assembly.array(fields, "radii", {assembly.element_count, assembly.element_count}).values;
  assembly.lists.push_back(
      {name, assembly.upload(radii), std::ranges::max(radii), fields["with_self"].flag()});
}

// output[row] = the sum of the inputs' rows. Which one that is follows from an input's kind of
// rows: the centre's, the neighbour's if it has ghosts, the reverse edge's slot, or the row itself.
template <class T>
class GatherStep final : public Step<T> {
 public:
  GatherStep(Assembly<T>& assembly, const Json& fields) {
    const RowsFor rows = assembly.list_named(fields["list"]);
    for (const std::string& name : fields["inputs"].texts()) {
      const Buffer input = assembly.read(*this, name);
      require(
          input.rows.kind != RowsFor::kOne && (input.rows.list < 0 || input.rows.list == rows.list),
          "'", name, "' has the wrong kind of rows");
      require(kinds_.empty() || input.width == width_, "the inputs differ in width");
      if (input.rows.kind == RowsFor::kSlot) {
        ListPlan& list = assembly.lists[rows.list];
        require(!list.with_self, "an atom's row for itself has no reverse");
        list.has_reverses = list.has_slot_vectors = true;
      }
      this->signature.inputs.back().is_partial = input.rows.kind != RowsFor::kListed;
      kinds_.push_back(input.rows.kind), width_ = input.width;
    }
    assembly.write(*this, fields["output"].text(), rows, width_);
    this->signature.list = rows.list;
    this->signature.is_cheap = true;
  }

  void forward(const Tile<T>& tile) const override {
    for (size_t k = 0; k < kinds_.size(); ++k) {
      tile.system.step_kernels.move_rows(
          {view(tile, k, this->input(tile, k)), {this->output(tile), width_}, width_, k > 0},
          tile.launch);
    }
  }

  void backward(const Tile<T>& tile) const override {
    for (size_t k = 0; k < kinds_.size(); ++k) {
      T* const gradient = this->grad_input(tile, k);
      if (!gradient) continue;
      const RowView<T> to = view(tile, k, gradient);
      tile.system.step_kernels.move_rows(
          {{this->grad_output(tile), width_}, to, width_, this->adds(k), 1, to.index != nullptr},
          tile.launch);
    }
  }

 private:
  template <class Number>
  RowView<Number> view(const Tile<T>& tile, size_t input, Number* rows) const {
    const List<T>& list = tile.system.lists[this->signature.list];
    const int64_t first = tile.first_row(this->signature.list);
    switch (kinds_[input]) {
      case RowsFor::kAtom:
        return {rebased(rows, tile.place, width_), width_, list.places + first};
      case RowsFor::kAtomOrGhost:
        return {rows, halo_stride<T>(width_), list.neighbors + first};
      case RowsFor::kSlot:
        return {rows, width_, list.reverses + first};
      default:
        return {rows, width_};
    }
  }

  std::vector<RowsFor::Kind> kinds_;
  int64_t width_ = 0;
};

// output[atom] = the sum of its rows
template <class T>
class ListSumStep final : public Step<T> {
 public:
  ListSumStep(Assembly<T>& assembly, const Json& fields) {
    const Buffer input = assembly.read(*this, fields["input"].text());
    require(input.rows.kind == RowsFor::kListed, "'", input.name, "' has the wrong kind of rows");
    list_ = input.rows.list, width_ = input.width;
    assembly.write(*this, fields["output"].text(), RowsFor::kOwned, width_);
  }

  void forward(const Tile<T>& tile) const override {
    tile.clear(this->output(tile), width_);
    tile.system.step_kernels.move_rows(
        {{this->input(tile), width_}, centers(tile, this->output(tile)), width_, true, 1, true},
        tile.in_list(list_).launch);
  }
  void backward(const Tile<T>& tile) const override {
    tile.system.step_kernels.move_rows({centers<const T>(tile, this->grad_output(tile)),
                                        {this->grad_input(tile), width_},
                                        width_,
                                        this->adds()},
                                       tile.in_list(list_).launch);
  }

 private:
  template <class Number>
  RowView<Number> centers(const Tile<T>& tile, Number* rows) const {
    return {rebased(rows, tile.place, width_), width_,
            tile.system.lists[list_].places + tile.first_row(list_)};
  }

  int list_;
  int64_t width_;
};

}  // namespace torchmlip
