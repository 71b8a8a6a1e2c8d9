// The steps that pass rows to the caller, or take them from it.
#pragma once

#include "engine/assembly.h"

namespace torchmlip {

// Adds to the energies: see Readout.
template <class T>
class ReadoutStep final : public Step<T> {
 public:
  ReadoutStep(Assembly<T>& assembly, const Json& fields) {
    const Array& gated = assembly.array(fields, "gated", {kAny});
    job_.width = assembly.read(*this, fields["input"].text(), RowsFor::kOwned).width;
    require(padded(gated.shape[0]) == job_.width, "the weights do not fit the input");
    job_.gated = assembly.upload_rows(gated);
    job_.linear = assembly.upload_rows(assembly.array(fields, "linear", gated.shape));
    job_.scale = fields["scale"].number();
    job_.offset = fields["offset"].number();
    Signature& signature = this->signature;
    signature.adds_energy = signature.inputs[0].must_assign = true;
    signature.saved = {signature.inputs[0].buffer};
  }

  void forward(const Tile<T>& tile) const override {
    run(tile, tile.system.edges.energies, nullptr);
  }
  void backward(const Tile<T>& tile) const override { run(tile, nullptr, this->grad_input(tile)); }

 private:
  void run(const Tile<T>& tile, double* energies, T* grad_hidden) const {
    Readout<T> job = job_;
    job.atoms = tile.atoms;
    job.hidden = this->input(tile);
    job.energy_weights = tile.system.energy_weights;
    job.energies = energies;
    job.grad_hidden = grad_hidden;
    tile.system.step_kernels.read_out(job, tile.launch);
  }

  Readout<T> job_{};
};

// The forces of a model that is not conservative: the first channel of a vector.
template <class T>
class DirectForcesStep final : public Step<T> {
 public:
  DirectForcesStep(Assembly<T>& assembly, const Json& fields) : scale_(fields["scale"].number()) {
    const Buffer input = assembly.read(*this, fields["input"].text(), RowsFor::kOwned);
    require(input.width == 3 * kChannelBlock, "'", input.name, "' is not one vector");
    require(!assembly.plan["conservative"].flag(), "the model is said to be conservative");
    assembly.has_direct_forces = true;
  }

  void forward(const Tile<T>& tile) const override {
    const System<T>& system = tile.system;
    system.step_kernels.direct_forces(
        {scale_, tile.atoms, this->input(tile), system.energy_weights, system.forces}, tile.launch);
  }

 private:
  const double scale_;
};

// Appends the input's first channels, which must be scalars, to the descriptors.
template <class T>
class DescriptorStep final : public Step<T> {
 public:
  DescriptorStep(Assembly<T>& assembly, const Json& fields)
      : stride_(assembly.read(*this, fields["input"].text(), RowsFor::kOwned).width) {
    for (const DescriptorPart& before : assembly.descriptors)
      part_.first += padded(before.channels);
    part_.channels = fields["channels"].integer(1, stride_);
    assembly.descriptors.push_back(part_);
  }

  void forward(const Tile<T>& tile) const override {
    const System<T>& system = tile.system;
    if (!system.descriptors) return;
    tile.copy({{this->input(tile), stride_},
               {system.descriptors + part_.first, system.descriptor_stride, tile.atoms},
               padded(part_.channels)});
  }

 private:
  const int64_t stride_;
  DescriptorPart part_{};
};

// NetworkCall::given, which depends on the edges in a way that the caller differentiates.
template <class T>
class GivenStep final : public Step<T> {
 public:
  GivenStep(Assembly<T>& assembly, const Json& fields) {
    assembly.write(*this, fields["output"].text(), RowsFor::kOwned, kChannelBlock);
    assembly.takes_given = this->signature.reads_edges = this->signature.is_cheap = true;
  }

  void forward(const Tile<T>& tile) const override {
    tile.copy({{tile.system.given, kChannelBlock, tile.atoms},
               {this->output(tile), kChannelBlock},
               kChannelBlock});
  }
  void backward(const Tile<T>& tile) const override {
    tile.copy({{this->grad_output(tile), kChannelBlock},
               {tile.system.grad_given, kChannelBlock, tile.atoms},
               kChannelBlock});
  }
};

}  // namespace torchmlip
