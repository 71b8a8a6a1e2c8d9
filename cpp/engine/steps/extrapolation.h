// extrapolation = |descriptors @ matrices[element] + bias[element]|; see docs/extrapolation.md.
#pragma once

#include "engine/assembly.h"
#include "engine/kernel_jobs.h"

namespace torchmlip {

// It reads the first `channels` of each part of the descriptors, and leaves the squared length.
template <class T>
class ExtrapolationStep final : public Step<T> {
 public:
  ExtrapolationStep(Assembly<T>& assembly, const Json& fields) : parts_(assembly.descriptors) {
    require(!std::exchange(assembly.has_extrapolation, true), "it is there twice");
    const auto channels = fields["channels"].integers(kChannelBlock, kMostWidth);
    require(!parts_.empty() && channels.size() == parts_.size(),
            "'channels' does not fit the descriptors");
    for (size_t k = 0; k < parts_.size(); ++k) {
      require(channels[k] % kChannelBlock == 0 && channels[k] <= padded(parts_[k].channels),
              "'channels' does not fit the descriptors");
      width_ += parts_[k].channels = channels[k];
    }
    const int64_t elements = assembly.element_count;
    const Array& matrices = assembly.array(fields, "matrices", {elements, width_, width_});
    job_ = linear_job({1}, {1}, width_, width_, elements);
    std::vector<T> strips(matrices.values.size());
    pack_strips(job_, elements, false, matrices.values.data(), strips.data());
    strips_ = assembly.upload(strips);
    bias_ = assembly.upload_rows(assembly.array(fields, "bias", {elements, width_}));
  }

  int64_t scratch_bytes(const System<T>& system, int64_t atoms) const override {
    return system.extrapolation ? atoms * (2 * width_ + kChannelBlock) * sizeof(T) : 0;
  }

  void forward(const Tile<T>& tile) const override {
    const System<T>& system = tile.system;
    if (!system.extrapolation) return;
    T* const gathered = static_cast<T*>(tile.launch.scratch);
    T* const whitened = gathered + tile.launch.end * width_;
    T* const squares = whitened + tile.launch.end * width_;
    int64_t column = 0;
    for (const DescriptorPart& part : parts_) {
      tile.copy({{system.descriptors + part.first, system.descriptor_stride, tile.atoms},
                 {gathered + column, width_},
                 part.channels});
      column += part.channels;
    }
    Linear job = job_;
    job.order = tile.rows;
    job.species = tile.species;
    system.kernels.linear_product(job, tile.launch, gathered, strips_, whitened, false);
    tile.copy({{bias_, width_, tile.species}, {whitened, width_}, width_, true});
    tile.clear(squares, kChannelBlock);
    system.step_kernels.project({whitened, whitened, squares, 1, width_, true}, tile.launch);
    tile.copy({{squares, kChannelBlock},
               {system.extrapolation, kChannelBlock, tile.atoms},
               kChannelBlock});
  }

 private:
  std::vector<DescriptorPart> parts_;
  int64_t width_ = 0;
  Linear job_;
  const T *strips_, *bias_;
};

}  // namespace torchmlip
