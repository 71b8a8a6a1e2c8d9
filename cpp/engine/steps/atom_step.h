// What the steps share whose kernel is a job of kernels/atom_arguments.h.
#pragma once

#include "engine/assembly.h"

namespace torchmlip {

template <class T, template <class> class Job, bool kIsLayer = true>
class AtomStep : public Step<T> {
 public:
  int64_t scratch_bytes(const System<T>& system, int64_t atoms) const override {
    return system.kernels.over_atoms->scratch_bytes(job_.scratch_numbers(), atoms);
  }

  void forward(const Tile<T>& tile) const override {
    passes(tile).forward(job_for(tile), tile.launch, located(tile, output_, tile.values));
  }

  void backward(const Tile<T>& tile) const override {
    AtomGradients<T> gradients{};
    for (const Operand& input : inputs_)
      gradients.of[input.role] = located(tile, input, tile.gradients);
    if (edge_role_ >= 0) gradients.of[edge_role_] = tile.system.edges.grad_vectors;
    passes(tile).backward(job_for(tile), tile.launch, located(tile, output_, tile.gradients),
                          gradients);
  }

 protected:
  struct Operand {
    int role = 0, buffer = 0;
    RowsFor rows{};
    int64_t width = 0;
  };

  // Makes the buffer that `name` gives the job's input `role`. It may be kAny wide.
  Buffer take(Assembly<T>& assembly, int role, const Json& name, RowsFor rows, int64_t width) {
    const Buffer found = assembly.read(*this, name.text(), rows);
    require(width == kAny || found.width == width, "'", found.name, "' is not ", width, " wide");
    Signature::Input& input = this->signature.inputs.back();
    input.is_partial = input.needs_gradient = true;
    this->signature.saved.push_back(input.buffer);
    inputs_.push_back({role, input.buffer, rows, found.width});
    return found;
  }

  void give(Assembly<T>& assembly, const Json& fields, RowsFor rows, int64_t width) {
    output_ = {0, assembly.write(*this, fields["output"].text(), rows, width), rows, width};
  }

  void add_to_edges_as(int role) { edge_role_ = role, this->signature.reads_edges = true; }

  // The job's kernel finds a list's rows by their true numbers.
  static T* located(const Tile<T>& tile, const Operand& operand, T* const* buffers) {
    T* const rows = buffers[operand.buffer];
    if (operand.rows.kind != RowsFor::kListed) return rows;
    return rebased(rows, tile.first_row(operand.rows.list), operand.width);
  }

  // Fills in what depends on the tile, beside the inputs and the offsets.
  virtual void complete(Job<T>&, const Tile<T>&) const {}

  Job<T> job_{};
  RowsFor rows_{};  // the list over which it runs

 private:
  const AtomPasses<T, Job<T>>& passes(const Tile<T>& tile) const {
    if constexpr (kIsLayer) {
      return tile.system.kernels.over_atoms->plain.of(job_);
    } else {
      return tile.system.kernels.over_atoms->lists.of(job_);
    }
  }

  Job<T> job_for(const Tile<T>& tile) const {
    Job<T> job = job_;
    job.offsets = tile.system.lists[rows_.list].offsets + tile.place;
    if constexpr (requires { job.inputs; }) {
      for (const Operand& input : inputs_)
        job.inputs[input.role].value = located(tile, input, tile.values);
    }
    complete(job, tile);
    return job;
  }

  std::vector<Operand> inputs_;
  Operand output_;
  int edge_role_ = -1;
};

}  // namespace torchmlip
