// torchmlip::two_layers, which older files of PACE, MACE and ICTP call. Its operands are
//   a layer, the map to the second's source, the first readout map, a layer, the second readout
//   map, the output weights [2, hidden], and the first layer's sources [elements or 1, channels].
// A layer is: sizes, paths, coupling, tables, pair_tables, perhaps a map, the polynomial's pairs,
// slots, term_slots and coefficients, and perhaps a map. A map is: counts, strips, transposed,
// bias.
#include <ATen/ops/constant_pad_nd.h>
#include <ATen/ops/repeat_interleave.h>
#include <ATen/ops/zeros.h>
#include <torch/library.h>

#include "engine/kernel_jobs.h"
#include "ops/older_files/translation.h"

namespace torchmlip {
namespace {

class TwoLayersTranslation : public Translation {
 public:
  TwoLayersTranslation(at::TensorList operands, bool has_scales) : Translation(operands) {
    if (has_scales) scales_ = step("given", {});
    const std::string first = layer(0, "sources", array(operands.back().unsqueeze(1)));
    const std::string source = map(first), first_hidden = map(first);
    const std::string second = layer(1, "source", step("halo", {{"inputs", std::vector{source}}}));
    const std::string second_hidden = map(second);
    const at::Tensor weights = next(2);
    next(2);
    add({{"type", "readout"},
         {"input", sum(weights.size(1), {part(first_hidden), part(second_hidden)})},
         {"gated", array(weights[0])},
         {"linear", array(weights[1])},
         {"scale", 1},
         {"offset", 0}});
  }

 private:
  std::vector<int64_t> next_integers() {
    const at::Tensor numbers = next(1).to(at::kLong).contiguous();
    return {records_of<int64_t>(numbers), records_of<int64_t>(numbers) + numbers.numel()};
  }

  std::string map(const std::string& input) {
    const std::vector<int64_t> counts = next_integers();
    const Json term = Json::object({{"input", input},
                                    {"matrices", array(next_matrices(counts))},
                                    {"components", components_of_degrees(counts.size())},
                                    {"counts", counts}});
    return step("linear", {{"terms", std::vector{term}}, {"bias", array(next(2))}});
  }

  std::string layer(int index, const char* source_key, const Json& source) {
    enum { kIntervals = 1, kHasMap, kFactorComponents, kHasOutputMap = 5 };
    const std::vector<int64_t> sizes = next_integers();
    std::string rows =
        step("convolution",
             {{source_key, source},
              {"paths", array(next(2))},
              {"coupling", array(next(4))},
              {"tables", array(tables_of(next(4), sizes.at(kIntervals) + kSplineTaps - 1))},
              {"pair_tables", array(next(2))}});
    if (!scales_.empty())
      rows = step("scale", {{"input", rows}, {"other", scales_}, {"column", index}});
    if (sizes.at(kHasMap)) rows = map(rows);
    rows = step("polynomial", {{"input", rows},
                               {"input_components", sizes.at(kFactorComponents)},
                               {"monomials", array(next_monomials())},
                               {"coefficients", array(next(4).transpose(1, 2).flatten(2))}});
    return sizes.at(kHasOutputMap) ? map(rows) : rows;
  }

  at::Tensor next_monomials() {
    const at::Tensor pairs = next(2), slots = next(2), term_slots = next(1);
    const at::Tensor counts = at::constant_pad_nd(pairs.select(1, 2), {1, 0}).diff();
    return at::cat(
        {pairs.slice(1, 0, 2).repeat_interleave(counts, 0), slots.index_select(0, term_slots)}, 1);
  }

  std::string scales_;
};

// Energies, their sum's gradients with respect to the vectors, and to the `scales` [owned, 2] that
// multiply each layer's convolution.
std::tuple<at::Tensor, at::Tensor, at::Tensor> two_layers(
    const at::Tensor& vectors, const at::Tensor& offsets, const at::Tensor& neighbors,
    const at::Tensor& species, const std::optional<at::Tensor>& scales,
    const std::optional<at::Tensor>& energy_weights, at::TensorList operands, int64_t elements,
    double cutoff) {
  TORCH_CHECK(!operands.empty(), "the network lacks an operand");
  OlderCall call(vectors, offsets, neighbors, species, elements);
  call.weigh_energies(energy_weights);
  static Memo<TranslatedNetwork> networks;
  const auto settings = bytes_of(vectors.scalar_type(), scales.has_value(), elements, cutoff);
  const auto network = networks.get(operands, settings, [&] {
    return TwoLayersTranslation(operands, scales.has_value())
        .finish(vectors.scalar_type(), elements, cutoff, true);
  });
  if (!scales) {
    call.run(*network);
    return {call.energies(), call.grad_vectors, at::empty({0, 2}, vectors.options())};
  }
  const at::Tensor given = at::zeros({2, call.graph.owned, kChannelBlock}, vectors.options());
  given[0].slice(1, 0, 2).copy_(call.check.real(scales->detach(), "scales", {call.graph.owned, 2}));
  call.run(*network, given[0].const_data_ptr(), given[1].mutable_data_ptr());
  return {call.energies(), call.grad_vectors, given[1].slice(1, 0, 2)};
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(torchmlip, library) {
  // It exchanges rows, so TorchScript must leave each call in place.
  library.def(
      torch::schema(
          "two_layers(Tensor vectors, Tensor offsets, Tensor neighbors, "
          "Tensor species, Tensor? scales, Tensor? energy_shares, Tensor[] operands, int elements, "
          "float cutoff) -> (Tensor, Tensor, Tensor)",
          c10::AliasAnalysisKind::CONSERVATIVE),
      two_layers);
}

}  // namespace torchmlip
