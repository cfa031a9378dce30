"""The published files. Each address names a commit, so its contents cannot move."""

from data_sets.download import Original

_GITHUB = "https://raw.githubusercontent.com"
_HEATON = f"{_GITHUB}/finnlindgren/heatoncomparison/32a64d27fad5b3acf95c73b8ca9d9cc035219769/Data"
_VILLANDRE = f"{_GITHUB}/villandre/dataFilesForAnalyses/a3dfadaf85c5b0382b77ee7f9b7108e830f16cf4"
_FRK = f"{_GITHUB}/andrewzm/FRK/04832c754b92caaa961c7cb67c42f57670ac7ba1/data"
_TREEGP = f"{_GITHUB}/davmre/treegp/c4b1e07f582a4fb6708b74507aaf1ced47489ac6/experiments/raw_data"
_MODIS = f"{_GITHUB}/DJ4seasons/Python_Basic4beginners/896254b51c854792d9686853d3dc4ca5af3fa6d9"
_GEODA = f"{_GITHUB}/cran/geodaData/a6646313278e9d6877ceafca43ed858bf84223dc/data"
_IMERG = f"{_GITHUB}/alexdum/climatetools/17565ab6d8a55c92468befc452830d62054f8b35/inst/extdata"
_SDMTMB = f"{_GITHUB}/pbs-assess/sdmTMB/d80470a2311333d3c77a284bb3eccd7c1530ac23/data"
_VIF = f"{_GITHUB}/TimGyger/VIF/452720fb0e62ecdd3c68c2843be95cb62fe62957/Real%20World/Non-Gaussian"
_STRBOOK = f"{_GITHUB}/andrewzm/STRbook/25d6ac6ffe7612a68b3c13ffa2106a3fccf804f6/data"
_RAMBELLI = f"{_GITHUB}/Filippo-Rambelli/accuracy_runtime_scalable_GP_approx"
_ARSIA = f"{_GITHUB}/msainsburydale/ARSIA_BasisFunctionModels_code"
_DINEOF = f"{_GITHUB}/aida-alvera/DINEOF/b702649b3fc574ecc112589bd83c9419e9f9f7f4/SmallExample"
_STFIT = f"{_GITHUB}/mingsnu/stfit/d07d0e874adcbdec92fb01e3a811bd9ded08ad22/data"
_SENTINEL = (
    f"{_GITHUB}/stactools-packages/sentinel2/46bdb40e3c24b1695627c4f34f984b5f3ad70a9d"
    "/tests/data-files/S2A_MSIL2A_20221005T115411_N0400_R023_T29UNU_20221005T164454.SAFE"
    "/GRANULE/L2A_T29UNU_A038058_20221005T115407"
)
_NOAA = (
    f"{_GITHUB}/stactools-packages/noaa-cdr/b2bbb1bdc4eb26c2cca1e6eb247eddb57b302888"
    "/examples/noaa-cdr-sea-surface-temperature-optimum-interpolation/oisst-avhrr-v02r01.20220913"
)

HEATON_SATELLITE = Original(
    f"{_HEATON}/AllSatelliteTemps.RData",
    "876bb415454e39d164f7cedd066a73d9ee787267bf7f7b2a8caecf061f8f30c5",
)
HEATON_SIMULATED = Original(
    f"{_HEATON}/AllSimulatedTemps.RData",
    "990d79a0b2fff68dc303c624f4eb220839eccb3091e3b4d25bc2783134c8fc92",
)
MAHARASHTRA_TRAIN = Original(
    f"{_VILLANDRE}/mainDataCompleteMap_May18_24.Rdata",
    "4e14872eea38949869db03fcb10fbf0280fa1be00b306e83219e6c73574d27a2",
)
MAHARASHTRA_TEST = Original(
    f"{_VILLANDRE}/testDataMay21_May18_24.Rdata",
    "c7016153b76d9fce010d03c1beb6ceb73a3c07a45461586b79ef445848b58297",
)
MAHARASHTRA_RUN = Original(
    f"{_VILLANDRE}/INLAMRA_validationAnalysis.Rdata",
    "e1e98f8048131c17722375c713416f6ec3ea9f1aa311f0adcacdcec93245d822",
)
AIRS = Original(
    f"{_FRK}/AIRS_05_2003.rda",
    "4b3ecfeb40ab2db942a17d6da7f328656ca2ba74248f242c7513ee608dcf05aa",
)
MODIS_CLOUD = Original(
    f"{_FRK}/MODIS_cloud_df.rda",
    "bf7e0e3d7eb9cc01ed436534ac187eca3947eecde8a9ff6879e9b3922b5786f5",
)
TOMS = Original(
    f"{_TREEGP}/tco.csv",
    "75a403a65c9a807d3dffee21e68f9861ac1d503bde6da6ee9c5c7ca5149c6ade",
)
MODIS_AEROSOL = Original(
    f"{_MODIS}/Data/MYD04_L2.A2019001.0420.061.2019001165304.hdf",
    "50460516331ca90fda06e44f236b72f311ad9a0f743f7306b6dc8bbed493b004",
)
COUNTIES = Original(
    f"{_GEODA}/ncovr.rda",
    "cd1f96344e3c528f41d1324d5a9f46828acf66b2759a81149aab15993d01920e",
)
IMERG = Original(
    f"{_IMERG}/3B-HHR-E.MS.MRG.3IMERG.20151001-S000000-E002959.0000.V03E.RT-H5",
    "53786735efd57d2ecfec57c6c25aef4fe52b09aa627b602adc4f7ba039fee4a5",
)
SENTINEL_CLOUD = Original(
    f"{_SENTINEL}/QI_DATA/MSK_CLDPRB_60m.jp2",
    "587717be690c4f5791624d40231251644ba57baf6d41ef38ae19b716f98e850d",
)
SENTINEL_CLASSES = Original(
    f"{_SENTINEL}/IMG_DATA/R60m/T29UNU_20221005T115411_SCL_60m.jp2",
    "180f98d9502c9be8a8fd36004134a9b5de848e1fe83415d620750e4454bb8525",
)
OISST = Original(
    f"{_NOAA}/oisst-avhrr-v02r01.20220913.nc",
    "62a396aeeccc78719423dd78ed751feeb8d9d05880809afd1fc2be822f4f04c9",
)
COD = Original(
    f"{_SDMTMB}/pcod.rda",
    "b38b59dafb75b10c5008d01f8dcf9aace4002edf3a5e1f4699f760a63d75ec6c",
)
WATER_VAPOUR = Original(
    f"{_VIF}/WaterVapor/water_vapor.txt",
    "d10d4bd418d1db6d24e00df3b2a27d331c24bf4b5e73b3c80336f8979c270db7",
)
WINDS = Original(
    f"{_STRBOOK}/Medwind_data.rda",
    "c9770ee107c489888547620825ed00fda77b95877f34fc65b082ded6ab3e8f5a",
)
HOUSES_TRAIN = Original(
    f"{_RAMBELLI}/68178a4e640ea161f8a1bf9f3599fde7181e432c/data/house_train_with_covs.csv",
    "0c4e364ea6bc85f7dac3af9e0b37161f74f13296225cdd70a0386c9c33c15ce7",
)
HOUSES_INTERPOLATION = Original(
    f"{_RAMBELLI}/7585796e8a08ef81e50e7098dc64f410556e87bf/data/house_interpolation_with_covs.csv",
    "73f75593f226f6d70f91b626c5ef6b80ed77e830f32c407df29267690e1a56a3",
)
HOUSES_EXTRAPOLATION = Original(
    f"{_RAMBELLI}/7585796e8a08ef81e50e7098dc64f410556e87bf/data/house_extrapolation_with_covs.csv",
    "d19659453ca2894d05cdf936d3c2dd5cee468833b3cc3a40ee44732ea40bc706",
)
MALVINAS = Original(
    f"{_ARSIA}/deedd08435f69042906381e117a5f9f29b477aa0/results/df_test.csv",
    "97f7de5609563def83ed3d11a128780ad984b1276a494b6717ebbb334b37da6b",
)
ALBORAN = Original(
    f"{_DINEOF}/alboranSST_small.nc",
    "d1ccbab330642e47c9c23df046333ce2df2eb30c346acc4d3b806047ddc29e3b",
)
LANDSAT_A = Original(
    f"{_STFIT}/landsat2.rda",
    "6c315ab4fa1a987042267540e13c022bf3f8bb65567811e816ad657e77b99343",
)
LANDSAT_B = Original(
    f"{_STFIT}/landsat106.rda",
    "433aaaa686c81932231a78c053684c69051587e3eff285ee6542e99d4a9bdc4b",
)
